//! A virtual machine monitor to embed in Rust programs.
