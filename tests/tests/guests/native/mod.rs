//! Tests to which the accelerator does not matter. They run on the software processor alone.

mod cloud;
mod commands;
mod embedding;
mod loaders;
