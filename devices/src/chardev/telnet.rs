//! As much of telnet (RFC 854) as a console needs.

/// Starts a command. Twice, it stands for itself.
pub(super) const IAC: u8 = 255;
pub(super) const BREAK: u8 = 243;
const END_OF_PARAMETERS: u8 = 240;
const PARAMETERS: u8 = 250;
const WILL: u8 = 251;
const DO: u8 = 253;
const DONT: u8 = 254;

/// We echo and send no go-ahead, so the client sends single keys; and both sides are binary.
pub(super) const GREETING: [u8; 12] = [IAC, WILL, 1, IAC, WILL, 3, IAC, WILL, 0, IAC, DO, 0];

#[derive(Clone, Copy, Debug, Default)]
pub(super) enum Decoder {
    #[default]
    Data,
    Command,
    Option,
    Parameters,
    ParametersCommand,
}

impl Decoder {
    /// Moves the data in `buffer` to its front, and returns its length. Adds the place in it of each
    /// break to `breaks`.
    pub(super) fn decode(&mut self, buffer: &mut [u8], breaks: &mut Vec<usize>) -> usize {
        let mut kept = 0;
        for index in 0..buffer.len() {
            *self = match (*self, buffer[index]) {
                (Self::Data, IAC) => Self::Command,
                (Self::Data, byte) | (Self::Command, byte @ IAC) => {
                    buffer[kept] = byte;
                    kept += 1;
                    Self::Data
                }
                (Self::Command, BREAK) => {
                    breaks.push(kept);
                    Self::Data
                }
                (Self::Command, WILL..=DONT) => Self::Option,
                (Self::Parameters, IAC) => Self::ParametersCommand,
                (Self::ParametersCommand, END_OF_PARAMETERS) => Self::Data,
                (Self::Command, PARAMETERS) | (Self::Parameters | Self::ParametersCommand, _) => {
                    Self::Parameters
                }
                (Self::Command | Self::Option, _) => Self::Data,
            };
        }
        kept
    }
}
