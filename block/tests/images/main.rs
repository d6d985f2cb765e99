//! Tests of the public API, judged by `qemu-img` and `qemu-io`.

#![cfg(test)]

mod chains;
mod damage;
mod formats;
mod growth;
mod judge;
mod locks;
mod model;
mod requests;
