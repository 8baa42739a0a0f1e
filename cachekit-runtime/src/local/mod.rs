//! The copies that this process keeps: decoded results, and L1 behind them.

pub(crate) mod budget;
pub(crate) mod decoded;
pub(crate) mod l1;
