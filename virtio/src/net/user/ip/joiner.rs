//! Joins the guest's fragments, in any order.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use smoltcp::storage::Assembler;
use smoltcp::wire::IpProtocol;

use super::{Fragment, HEADROOM, Header};

const MAX_UNFINISHED: usize = 16;
/// After this, the same number may mean another packet.
const LIFETIME: Duration = Duration::from_secs(30);

struct Unfinished {
    key: (IpAddr, IpAddr, IpProtocol, u32),
    begun: Instant,
    bytes: Vec<u8>,
    present: Assembler,
    len: Option<usize>,
}

/// The oldest packet is the first.
#[derive(Default)]
pub(in crate::net::user) struct Joiner(Vec<Unfinished>);

impl Joiner {
    /// The whole payload behind its headroom, if `piece` completes it.
    pub(in crate::net::user) fn add(
        &mut self,
        header: Header,
        fragment: Fragment,
        piece: &[u8],
    ) -> Option<Vec<u8>> {
        let start = usize::from(fragment.offset);
        let end = Some(start + piece.len()).filter(|end| *end <= u16::MAX.into())?;
        let (key, now) =
            ((header.from, header.to, header.protocol, fragment.ident), Instant::now());
        self.0.retain(|packet| now - packet.begun < LIFETIME);
        let index = self.0.iter().position(|packet| packet.key == key).unwrap_or_else(|| {
            if self.0.len() == MAX_UNFINISHED {
                self.0.remove(0);
            }
            let (bytes, present) = (Vec::new(), Assembler::new());
            self.0.push(Unfinished { key, begun: now, bytes, present, len: None });
            self.0.len() - 1
        });
        let packet = &mut self.0[index];
        packet.present.add(start, piece.len()).ok()?;
        packet.bytes.resize(packet.bytes.len().max(HEADROOM + end), 0);
        packet.bytes[HEADROOM + start..HEADROOM + end].copy_from_slice(piece);
        packet.len = packet.len.or((!fragment.more).then_some(end));
        let len = packet.len.filter(|len| packet.present.peek_front() >= *len)?;
        let mut bytes = self.0.remove(index).bytes;
        bytes.truncate(HEADROOM + len);
        Some(bytes)
    }
}
