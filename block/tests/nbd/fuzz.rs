//! Each of our ends against a peer whose messages are spoiled.

mod client;
mod server;

use quoll_fuzz::{Rng, edge};

use crate::peers::Folder;

/// Mostly `usual`, and one time in `rarity` a number at some edge.
fn or_odd<T: TryFrom<u64>>(rng: &mut Rng, rarity: u8, usual: T) -> T {
    if rng.u8(..rarity) > 0 {
        return usual;
    }
    T::try_from(edge(rng) & u64::MAX >> (64 - 8 * size_of::<T>())).unwrap_or(usual)
}

#[test]
fn nbd() {
    let folder = Folder::new();
    quoll_fuzz::run(1000, |rng| match rng.bool() {
        true => client::meet_spoiled_server(rng, &folder),
        false => server::meet_spoiled_client(rng, &folder),
    });
}
