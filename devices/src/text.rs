//! Showing text that a guest, an image or a peer has chosen.

use std::ffi::OsStr;

/// `text`, with all escaped that could start a line, steer a terminal or turn what follows around.
pub fn tame(text: impl AsRef<OsStr>) -> String {
    let mut tamed = String::new();
    for character in text.as_ref().to_string_lossy().chars() {
        match character {
            '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
                tamed.extend(character.escape_default())
            }
            _ if character.is_control() => tamed.extend(character.escape_default()),
            _ => tamed.push(character),
        }
    }
    tamed
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_what_can_be_seen_stays_as_it_is() {
        assert_eq!(
            super::tame("é\n\r\x1b[2J\u{9b}\u{2028}\u{202e}"),
            r"é\n\r\u{1b}[2J\u{9b}\u{2028}\u{202e}"
        );
    }
}
