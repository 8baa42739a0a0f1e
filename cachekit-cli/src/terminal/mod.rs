//! All that a person or script sees. Results go to standard output, and the rest to standard error.

mod confirm;
pub mod humane;
mod output;
mod progress;
mod table;

pub use confirm::Consent;
pub use output::{Output, note};
pub use progress::Progress;
pub use table::Table;
