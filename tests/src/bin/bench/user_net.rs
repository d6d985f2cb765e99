//! Not written yet.

pub(crate) fn run(_: &crate::Options) {
    eprintln!("this part is not written yet");
}
