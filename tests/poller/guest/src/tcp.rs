//! One bulk TCP transfer through a user network's gateway, at the costs that Linux would have: a
//! copy of each byte, and a checksum and small frames unless the card takes those over.

mod wire;

use self::wire::{ACK, FIN, MSS, RST, SYN, Segment, Wire};
use crate::arguments::Arguments;
use crate::machine::{Clock, Console, allocate, say};

/// Byte N of a stream is the low byte of M ^ M >> 8, where M is N modulo this prime.
const PERIOD: usize = 65521;
/// Linux acknowledges once for what it has merged, which is this much at most.
const MERGED: usize = 64 << 10;
/// Or for what has come until no more does for this many nanoseconds, an interrupt's delay.
const LULL: u64 = 10_000;
/// After this many nanoseconds without progress, all is sent again.
const TIMEOUT: u64 = 200_000_000;

/// Our SYN has number -1, so the numbers of our stream are its offsets.
struct Connection {
    wire: Wire,
    /// The number that we expect next, and the peer's window and its scale.
    next: u32,
    window: usize,
    scale: u8,
    /// A period of the stream, and as much again.
    stream: &'static [u8],
}

fn number(offset: usize) -> u32 {
    u32::try_from(offset & 0xffff_ffff).expect("it has 32 bits")
}

impl Connection {
    fn open(port: u16) -> Self {
        let stream = allocate::<u8>(2 * PERIOD + MERGED);
        for (offset, byte) in stream.iter_mut().enumerate() {
            let [low, high, ..] = (offset % PERIOD).to_le_bytes();
            *byte = low ^ high;
        }
        let mut wire = Wire::open(port);
        wire.send(SYN, u32::MAX, 0, &[]);
        let Segment { seq, window, scale, .. } = loop {
            match wire.receive() {
                Some(segment) if segment.flags & RST != 0 => panic!("the port is closed"),
                Some(segment) if segment.flags & SYN != 0 => break segment,
                _ => wire.kick(),
            }
        };
        let mut this = Self { wire, next: seq.wrapping_add(1), window, scale, stream };
        this.wire.send(ACK, 0, this.next, &[]);
        this.wire.kick();
        this
    }

    fn receive(&mut self) -> Option<Segment> {
        self.wire.receive().inspect(|it| assert!(it.flags & RST == 0, "the peer has reset"))
    }

    /// Sends until `is_over` says so of the bytes sent, and waits for the peer to close.
    fn upload(&mut self, now: impl Fn() -> u64, is_over: impl Fn(usize) -> bool) -> usize {
        let (mut acked, mut sent, mut highest, mut end, mut progress) = (0, 0, 0, None, now());
        loop {
            while let Some(segment) = self.receive() {
                if segment.flags & FIN != 0 {
                    self.wire.send(ACK, number(highest + 1), self.next.wrapping_add(1), &[]);
                    return end.expect("the peer closes last");
                }
                let gain = segment.ack.wrapping_sub(number(acked)) as usize;
                if gain <= highest + 1 - acked {
                    (acked, self.window) = (acked + gain, segment.window << self.scale);
                    progress = if gain > 0 { now() } else { progress };
                }
            }
            if now() - progress > TIMEOUT {
                (sent, progress) = (acked, now());
            }
            sent = sent.max(acked);
            end = end.or_else(|| is_over(highest).then_some(highest));
            // A burst is one of Linux's packets, which it cuts up if the card does not.
            let room = (acked + self.window).saturating_sub(sent).min(MERGED) / MSS * MSS;
            let burst = sent + end.map_or(room, |end| room.min(end.saturating_sub(sent)));
            while sent < burst {
                let len = self.wire.longest().min(burst - sent);
                self.wire.send(ACK, number(sent), self.next, &self.stream[sent % PERIOD..][..len]);
                sent += len;
                highest = highest.max(sent);
            }
            if end == Some(sent) {
                self.wire.send(ACK | FIN, number(sent), self.next, &[]);
                sent += 1;
            }
            self.wire.kick();
        }
    }

    /// Receives until the peer closes.
    fn download(&mut self, now: impl Fn() -> u64, verify: bool) -> usize {
        let (mut received, mut unacknowledged, mut last) = (0, 0, 0);
        loop {
            if let Some(Segment { seq, flags, .. }) = self.receive() {
                last = now();
                let data = self.wire.data();
                let is_next = seq == self.next;
                unacknowledged += if is_next { data.len() } else { MERGED };
                if is_next {
                    let expected = &self.stream[received % PERIOD..][..data.len()];
                    assert!(!verify || data == expected, "wrong data after byte {received}");
                    received += data.len();
                    self.next = seq.wrapping_add(number(data.len()));
                }
                if is_next && flags & FIN != 0 {
                    // A FIN of ours would crash QEMU with libslirp 4.7 here.
                    self.wire.send(ACK, 0, self.next.wrapping_add(1), &[]);
                    return received;
                }
            }
            if unacknowledged > MERGED - 2 * MSS || unacknowledged > 0 && now() - last > LULL {
                self.wire.send(ACK, 0, self.next, &[]);
                self.wire.kick();
                unacknowledged = 0;
            }
        }
    }
}

pub(crate) fn run(arguments: &Arguments, clock: &Clock) {
    let mut connection = Connection::open(arguments.number("port", 5001));
    let duration = arguments.number("ms", 1000u64).saturating_mul(1_000_000);
    let (count, pauses) = (arguments.number("count", usize::MAX), arguments.is_on("pause"));
    let pause = || pauses.then(Console::wait_for_key);
    say!("ready");
    pause();
    let elapsed = clock.start();
    let bytes = match arguments.text("direction") {
        Some("send") => connection.upload(&elapsed, |sent| sent >= count || elapsed() > duration),
        Some("receive") => connection.download(&elapsed, arguments.is_on("verify")),
        _ => panic!("direction is send or receive"),
    };
    let (time, offloads) = (elapsed(), u8::from(connection.wire.longest() > MSS));
    connection.wire.drain();
    say!("done bytes={bytes} ns={time} offloads={offloads}");
    pause();
}
