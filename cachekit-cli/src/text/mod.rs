//! Text on its way in and out.

mod escape;
mod marks;
mod numbers;
mod transcode;

pub use escape::{escape, spelling_hint};
pub use marks::decode;
pub use numbers::huge_integer;
pub use transcode::Transcoder;
