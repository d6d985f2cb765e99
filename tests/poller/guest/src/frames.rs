//! The frames of the network benchmark, which the guest and the host both send.

/// The size of the virtio-net header.
pub const HEADER: usize = 12;
/// The longest frame, without that header.
pub const LONGEST: usize = 14 + 65535;

/// Makes `buffer` a header and a TCP segment for nobody, to be cut up if Ethernet cannot carry it.
pub fn fill(buffer: &mut [u8]) {
    buffer.fill(0x5a);
    let (header, frame) = buffer.split_at_mut(HEADER);
    // A checksum is wanted at 34 + 16; segments have 54 bytes of headers and 1,460 of data.
    let cut = [1, 1, 54, 0, 0xb4, 5, 34, 0, 16, 0, 0, 0];
    header.copy_from_slice(if frame.len() > 1514 { &cut } else { &[0; HEADER] });
    let [high, low] = u16::try_from(frame.len() - 14).expect("a frame's length").to_be_bytes();
    frame[..14].copy_from_slice(&[2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 8, 0]);
    frame[14..26].copy_from_slice(&[0x45, 0, high, low, 0, 0, 0x40, 0, 64, 6, 0, 0]);
    frame[26..34].copy_from_slice(&[192, 0, 2, 2, 192, 0, 2, 1]);
    frame[46..48].copy_from_slice(&[0x50, 0x10]);
}
