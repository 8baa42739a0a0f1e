//! Who may do what.

mod accounts;
mod guard;
pub mod secrets;
mod throttle;

pub use self::{
    accounts::{Account, Accounts, Kind, Role, now},
    guard::{Badge, Guard, Proof},
    throttle::Origin,
};
pub use super::shared::Shared;
