//! What stays in this process: the tables of results, the budget that they share, and the flights.

pub(crate) mod ageing;
pub(crate) mod budget;
pub(crate) mod flight;
pub(crate) mod housekeeper;
pub(crate) mod interned;
pub(crate) mod key;
pub(crate) mod l1;
mod place;
mod policy;
pub(crate) mod table;
pub(crate) mod terms;
pub(crate) mod user_code;
pub(crate) mod weigh;
