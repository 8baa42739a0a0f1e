//! The copies that this process keeps: decoded results, and L1 behind them.

pub(crate) mod ageing;
pub(crate) mod budget;
pub(crate) mod decoded;
pub(crate) mod housekeeper;
pub(crate) mod l1;
pub(crate) mod user_code;
