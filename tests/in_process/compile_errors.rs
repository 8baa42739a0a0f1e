//! A mistake in the attribute is one error, at that token, that says what to do.

#[test]
fn mistakes_are_reported() {
    trybuild::TestCases::new().compile_fail("in_process/ui/*.rs");
}
