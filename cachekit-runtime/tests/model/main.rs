//! The tables, flights and tickets, under thousands of seeded thread schedules.
//!
//! The library's own files are built here against shuttle's primitives.

#![allow(dead_code, unused_imports, reason = "the engine uses the rest of those files")]

#[path = "../../src/blocking.rs"]
mod blocking;
mod cache;
#[path = "../../src/life.rs"]
mod life;
mod scenarios;
mod stand_ins;
#[path = "../../src/ticket.rs"]
mod ticket;

use stand_ins::{clock, settings, sync};

#[path = "../../src/local"]
mod local {
    pub(crate) mod ageing;
    pub(crate) mod budget;
    pub(crate) mod flight;
    pub(crate) mod interned;
    pub(crate) mod key;
    mod place;
    mod policy;
    pub(crate) mod table;
    pub(crate) mod terms;
    pub(crate) mod user_code;

    pub(crate) use crate::stand_ins::housekeeper;
}

#[path = "../../src/stats"]
mod stats {
    pub(crate) mod occupancy;
}
