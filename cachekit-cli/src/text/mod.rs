//! Text on its way in and out.

mod escape;
mod numbers;
mod transcode;

use std::io::Read;

use encoding_rs_io::DecodeReaderBytesBuilder;
pub use escape::escape;
pub use numbers::huge_integer;
pub use transcode::Transcoder;

/// UTF-8 with no byte-order mark, from that or from what starts with one.
pub fn decode(bytes: impl Read) -> impl Read {
    DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(bytes)
}
