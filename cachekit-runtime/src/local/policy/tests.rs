//! Seeded tests of the policies.
