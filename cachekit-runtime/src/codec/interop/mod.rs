//! Arguments and results as interop/v1 has them: plain MessagePack. docs/interop.md describes it.

mod serializer;
mod time;
pub(crate) mod value;
pub(crate) mod writer;

#[cfg(test)]
mod tests;
