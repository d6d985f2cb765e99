//! Tests that play the guest's 9p client, through the queue, on temporary folders.

mod client;
mod confinement;
mod files;
mod folders;
mod fuzz;
mod lifetimes;
mod limits;
mod locks;
mod messages;
mod models;
mod parallel;
mod races;
mod restoring;
mod session;
