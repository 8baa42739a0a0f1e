//! The operations, whichever protocol asks for them.

mod catalog;
mod documents;
mod gateway;
mod listing;
mod region;
mod search;
mod transfer;

pub use self::{
    gateway::Gateway,
    region::Region,
    search::{Found, Search},
};
