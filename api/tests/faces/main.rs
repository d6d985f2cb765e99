//! The command line and the monitors against bad input, in this process.
#![cfg(test)]

mod cell;
mod clients;
mod fuzz;
mod limits;
