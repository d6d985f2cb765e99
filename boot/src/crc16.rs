//! The checksum of ext4's group descriptors under the feature `uninit_bg`.

/// Computes the CRC-16 of `bytes`, with the reflected polynomial 0xa001 and all ones to start with.
pub fn crc16(bytes: &[u8]) -> u16 {
    let mut crc = u16::MAX;
    for byte in bytes {
        crc ^= u16::from(*byte);
        for _ in 0..8 {
            crc = if crc & 1 == 0 { crc >> 1 } else { crc >> 1 ^ 0xa001 };
        }
    }
    crc
}
