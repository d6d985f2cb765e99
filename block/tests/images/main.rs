//! Tests of the public API, judged by `qemu-img` and `qemu-io`.

#![cfg(test)]

mod chains;
mod copying;
mod creation;
mod damage;
mod formats;
mod fuzz;
mod growth;
mod judge;
mod locks;
mod model;
mod queue;
mod repair;
mod requests;
mod space;
