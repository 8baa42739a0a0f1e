//! The path of a call that missed the decoded results. `read` follows it to the body, and `permit`
//! from there. Results are type-erased here, so all of it is compiled once.

pub(crate) mod background;
pub(crate) mod batch;
mod bulk;
pub(crate) mod explicit;
pub(crate) mod function;
mod interop;
pub(crate) mod permit;
pub(crate) mod read;
pub(crate) mod request;
mod rests;
pub(crate) mod store;
pub(crate) mod values;
