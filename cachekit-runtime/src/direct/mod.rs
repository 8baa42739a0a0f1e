//! The typed API. A namespace is a function with no body: its entries go through the same tiers,
//! flights and invalidation as the attribute's, and a source of truth is read as a body would be.

pub(crate) mod blocking;
mod computing;
mod listing;
mod modify;
pub(crate) mod namespace;
mod reading;
pub(crate) mod space;
pub(crate) mod ttl;
mod turns;
mod vacancy;
mod writing;
