//! The guest's side of TCP: it follows the numbers, so that its slips land near the edges.

use super::*;
use crate::fuzz::{filler, mostly, odd};
use crate::net::user::tests::malformed::{FIN, RST};

struct Talk {
    ends: Ends,
    /// The guest's next sequence number, and what it acknowledges.
    numbers: [u32; 2],
    /// The last window that it was offered, before any scaling.
    window: u16,
    /// The gateway has called, and has had no answer.
    is_called: bool,
}

/// The newest is the last.
#[derive(Default)]
pub(super) struct Talks(Vec<Talk>);

fn build(ends: Ends, flags: u8, numbers: [u32; 2], window: u16, options: &[u8]) -> Packet {
    let ports = [ends.guest.port(), ends.remote.port()].map(u16::to_be_bytes);
    let (numbers, words) = (numbers.map(u32::to_be_bytes), 5 + options.len().div_ceil(4));
    let control = [u8::try_from(words << 4).unwrap(), flags];
    let fields = [ports.as_flattened(), numbers.as_flattened(), &control, &window.to_be_bytes()];
    let mut payload = [&fields.concat()[..], &[0; 4], options].concat();
    payload.resize(4 * words, 0);
    Packet { header: Header::new(ends.guest.ip(), ends.remote.ip(), IpProtocol::Tcp), payload }
}

pub(super) fn plain(ends: Ends, flags: u8, numbers: [u32; 2], data: &[u8]) -> Packet {
    let mut packet = build(ends, flags, numbers, 1000, &[]);
    packet.payload.extend(data);
    packet
}

/// A segment size, a scale, selective acknowledgements and time stamps.
fn options(rng: &mut Rng) -> Vec<u8> {
    let [high, low] = mostly(rng, 4, 1460_u16).to_be_bytes();
    let block = |kind| [&[kind, 10][..], &[1; 8]].concat();
    let all = [vec![2, 4, high, low], vec![3, 3, odd(rng)], vec![4, 2], block(5), block(8)];
    all.into_iter().filter(|_| !one_in(rng, 3)).flatten().collect()
}

/// Mostly `number`, or else near it or near an edge beyond it.
fn near(rng: &mut Rng, number: u32, window: u16) -> u32 {
    if !one_in(rng, 6) {
        return number;
    }
    let (window, step) = (u32::from(window), rng.u32(..3000));
    let far = [0, 0, 0, step, step.wrapping_neg(), window, window << 3, 1 << 30, 3 << 30, 1 << 31];
    number.wrapping_add(pick(rng, &far)).wrapping_add_signed(rng.i32(-2..3) << pick(rng, &[0, 3]))
}

impl Talks {
    pub(super) fn numbers(&self, ends: Ends) -> Option<[u32; 2]> {
        self.0.iter().find(|talk| talk.ends == ends).map(|talk| talk.numbers)
    }

    /// Follows a segment of the gateway.
    pub(super) fn hear(&mut self, header: Header, segment: &TcpPacket<&[u8]>) {
        let Ends { guest: remote, remote: guest } =
            header.ends(segment.src_port(), segment.dst_port());
        let (ends, window) = (Ends { guest, remote }, segment.window_len());
        let end = segment.seq_number() + segment.segment_len();
        let numbers = [segment.ack_number(), end].map(|it| it.0.cast_unsigned());
        let talk = Talk { ends, numbers, window, is_called: !segment.ack() };
        match self.0.iter().position(|talk| talk.ends == ends) {
            Some(index) if segment.rst() => _ = self.0.remove(index),
            Some(index) => self.0[index] = talk,
            None if segment.syn() => self.0.push(talk),
            None => {}
        }
    }

    /// A call to the server at `port`, or the next segment of a recent connection.
    pub(super) fn segment(&mut self, rng: &mut Rng, port: u16) -> Packet {
        let (count, window) = (self.0.len(), pick(rng, &[0, 1, 300, 65535, 65535]));
        if count == 0 || one_in(rng, 25) {
            let version = rng.usize(..2);
            let ends = frames::ends(rng, version, port);
            return build(ends, SYN, [odd(rng), 0], window, &options(rng));
        }
        let talk = &mut self.0[count - 1 - rng.usize(..count.min(2))];
        let flags = match rng.u8(..60) {
            0 => rng.u8(..),
            1 => pick(rng, &[RST, RST | ACK, SYN, SYN | ACK]),
            2..5 => FIN | ACK,
            _ if std::mem::take(&mut talk.is_called) => pick(rng, &[SYN | ACK, SYN | ACK, SYN]),
            _ => ACK,
        };
        let numbers = talk.numbers.map(|number| near(rng, number, talk.window));
        let options = if flags & SYN != 0 || one_in(rng, 10) { options(rng) } else { Vec::new() };
        let mut packet = build(talk.ends, flags, numbers, window, &options);
        let data = if rng.bool() { filler(rng, 65_475) } else { Vec::new() };
        if numbers[0] == talk.numbers[0] {
            let len = u32::from(packets::short(data.len())) + u32::from(flags & (SYN | FIN) != 0);
            talk.numbers[0] = numbers[0].wrapping_add(len);
        }
        packet.payload.extend(data);
        packet
    }
}
