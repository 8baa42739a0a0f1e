//! In-process single flight: one caller leads for a key, and the others wait for its news.
//!
//! A caller for whom waiting might never end leads a second flight for the key instead.

mod list;
mod news;
mod pool;
pub(crate) mod waits;

pub(crate) use self::{
    list::{Approach, Cargo, Flights, Landed, Lead, Quiet, Role},
    news::{End, Flight, Waiter},
};
