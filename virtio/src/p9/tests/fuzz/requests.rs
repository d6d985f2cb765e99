//! Requests that mostly suit the fids that a session has.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use quoll_fuzz::{Rng, mutate};

use crate::fuzz::{filler, mostly, one_in, pick};
use crate::p9::tests::client::*;

const NAMES: [&str; 7] = ["a", "b", "folder", "folder", "file", "to-file", "to-folder"];
const ODD_NAMES: [&str; 8] =
    ["", ".", "..", "outside", "secret", "../outside/secret", "to-folder/secret", "a\0b"];
const XATTRS: [&str; 6] =
    ["user.a", "user.a", "", "user.virtfs.mode", "system.posix_acl_access", "trusted.a"];

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Free,
    Folder,
    Other,
    Open,
    Listing,
    Xattr,
}

use Kind::*;

/// What the client believes of its fids.
pub(super) struct Fids {
    kinds: [Kind; 24],
    secret: PathBuf,
}

fn small(rng: &mut Rng, below: u64) -> u64 {
    let usual = rng.u64(..below);
    mostly(rng, 8, usual)
}

fn mode(rng: &mut Rng) -> u32 {
    mostly(rng, 4, 0o755)
}

impl Fids {
    pub(super) fn new(secret: &Path) -> Self {
        let mut fids = Self { kinds: [Free; 24], secret: secret.into() };
        fids.mounted();
        fids
    }

    pub(super) fn mounted(&mut self) {
        self.kinds[0] = Folder;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.kinds.iter().all(|kind| *kind == Free)
    }

    fn of(&self, rng: &mut Rng, wanted: &[Kind]) -> u32 {
        let fitting = (0..).zip(self.kinds).filter(|(_, kind)| wanted.contains(kind));
        let fitting: Vec<u32> = fitting.map(|(fid, _)| fid).collect();
        rng.choice(fitting).filter(|_| !one_in(rng, 20)).unwrap_or_else(|| rng.u32(..25))
    }

    fn any(&self, rng: &mut Rng) -> u32 {
        self.of(rng, &[Folder, Other, Open, Listing, Xattr])
    }

    fn name(&self, rng: &mut Rng) -> Vec<u8> {
        match rng.u8(..30) {
            0 => self.secret.as_os_str().as_bytes().into(),
            1 => vec![b'n'; pick(rng, &[255, 256, 65535])],
            2..5 => pick(rng, &ODD_NAMES).into(),
            _ => pick(rng, &NAMES).into(),
        }
    }

    /// Appends a folder and a name in it.
    fn place(&self, rng: &mut Rng, request: Message) -> Message {
        request.d(self.of(rng, &[Folder])).s(self.name(rng))
    }

    fn walk(&self, rng: &mut Rng) -> Message {
        let count = pick(rng, &[0, 0, 1, 1, 1, 1, 2, 3, 17]);
        let from = if count == 0 { self.any(rng) } else { self.of(rng, &[Folder]) };
        let request = message(110).d(from).d(self.of(rng, &[Free])).w(count);
        let step = |it: Message, _| it.s(if one_in(rng, 6) { "..".into() } else { self.name(rng) });
        (0..count).fold(request, step)
    }

    fn lock(&self, rng: &mut Rng) -> Message {
        let request = message(pick(rng, &[52, 52, 54])).d(self.of(rng, &[Open]));
        let request = request.raw(&[pick(rng, &[0, 0, 1, 1, 2, 2, 3])]);
        let request = if request.0[4] == 52 { request.d(rng.u32(..2)) } else { request };
        request.q(small(rng, 4)).q(small(rng, 3)).d(rng.u32(..3)).s("guest")
    }

    fn well_formed(&self, rng: &mut Rng) -> Message {
        let flags = pick(rng, &[RDONLY, RDWR, RDWR, RDWR | TRUNC, WRONLY | APPEND, RDWR | EXCL]);
        match rng.u8(..40) {
            0..8 => self.walk(rng),
            8 => message(104).d(self.of(rng, &[Free])).d(!0).s("user").s(self.name(rng)).d(UID),
            9 | 10 => message(12).d(self.of(rng, &[Other])).d(mostly(rng, 10, flags)),
            11 => message(12).d(self.of(rng, &[Folder])).d(RDONLY),
            12..15 => self.place(rng, message(14)).d(flags).d(mode(rng)).d(GID),
            15 | 16 => {
                let request = message(116).d(self.of(rng, &[Open, Xattr])).q(small(rng, 2));
                request.d(mostly(rng, 4, 4096))
            }
            17..20 => {
                let data = if rng.bool() { filler(rng, 9000) } else { b"four".into() };
                let request = message(118).d(self.of(rng, &[Open, Xattr])).q(small(rng, 1));
                request.d(data.len().try_into().unwrap()).raw(&data)
            }
            20 => message(40).d(self.of(rng, &[Listing])).q(small(rng, 1)).d(mostly(rng, 4, 4096)),
            21..25 => self.lock(rng),
            25 => message(pick(rng, &[8, 22, 24, 24])).d(self.any(rng)).q(0x3fff),
            26 | 27 => {
                let request = message(26).d(self.any(rng)).d(rng.u32(..512) & rng.u32(..512));
                let request = request.d(mode(rng)).d(mostly(rng, 4, UID)).d(mostly(rng, 4, GID));
                (0..5).fold(request, |it, _| it.q(small(rng, 5000)))
            }
            28 => self.place(rng, message(72)).d(mode(rng)).d(GID),
            29 => {
                let targets = [self.secret.as_os_str().as_bytes(), b"../outside", b"..", b"a", b""];
                self.place(rng, message(16)).s(pick(rng, &targets)).d(GID)
            }
            30 => {
                // Major 240 is for local use, so no driver is behind it.
                let request = self.place(rng, message(18)).d(rng.u32(..16) << 12 | 0o644);
                request.d(240).d(300).d(GID)
            }
            31 => message(70).d(self.of(rng, &[Folder])).d(self.any(rng)).s(self.name(rng)),
            32 => {
                let request = message(20).d(self.any(rng));
                self.place(rng, request)
            }
            33 => (0..2).fold(message(74), |it, _| self.place(rng, it)),
            34 => self.place(rng, message(76)).d(pick(rng, &[0, 0, REMOVEDIR, 1])),
            35 => message(30).d(self.any(rng)).d(self.of(rng, &[Free])).s(pick(rng, &XATTRS)),
            36 => {
                let request = message(32).d(self.of(rng, &[Other, Folder])).s(pick(rng, &XATTRS));
                request.q(pick(rng, &[0, 0, 4, 4, 65536, 65537])).d(rng.u32(..4))
            }
            37 | 38 => message(pick(rng, &[120, 120, 120, 122])).d(self.any(rng)),
            _ => match rng.u8(..8) {
                0 => message(100).d(mostly(rng, 2, 8192)).s(pick(rng, &["9P2000.L", "9P2000"])),
                1 => message(50).d(self.of(rng, &[Open])).d(1),
                2 => message(pick(rng, &[0, 6, 7, 102, 255])).d(ROOT),
                _ => message(108).w(rng.u16(..4)),
            },
        }
    }

    pub(super) fn request(&self, rng: &mut Rng) -> Message {
        let request = self.well_formed(rng);
        if !one_in(rng, 8) {
            return request;
        }
        let (kind, mut body) = (request.0[4], request.0[7..].to_vec());
        match kind {
            // Should the server follow a link or open a device, it must not be one of this machine.
            16 | 18 => body.truncate(rng.usize(..body.len())),
            _ => mutate(rng, &mut body),
        }
        let mut request = message(kind).raw(&body);
        let size = mostly(rng, 8, u32::try_from(request.0.len()).unwrap());
        request.0[..4].copy_from_slice(&size.to_le_bytes());
        request
    }

    /// Notes what has become of the fids of `request`.
    pub(super) fn follow(&mut self, request: &Message, reply: Option<&Body>) {
        let field = |at: usize| request.0.get(at).map_or(0, |low| usize::from(*low));
        let (fid, kind) = match (request.0[4], reply.map(|body| &body.0[..])) {
            (100, _) => return self.kinds.fill(Free),
            (120 | 122, _) => (field(7), Free),
            (104, Some(_)) => (field(7), Folder),
            (110, Some([0, 0])) => match self.kinds.get(field(7)) {
                Some(Folder | Listing) => (field(11), Folder),
                _ => (field(11), Other),
            },
            (110, Some(qids)) if usize::from(qids[0]) == field(15) => {
                (field(11), if qids[qids.len() - 13] == 0x80 { Folder } else { Other })
            }
            (12 | 14, Some(qid)) => (field(7), if qid[0] == 0x80 { Listing } else { Open }),
            (30, Some(_)) => (field(11), Xattr),
            (32, Some(_)) => (field(7), Xattr),
            _ => return,
        };
        self.kinds.get_mut(fid).into_iter().for_each(|known| *known = kind);
    }
}
