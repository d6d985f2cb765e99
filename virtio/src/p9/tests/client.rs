//! A 9P2000.L client. It shares no code with the server, not even the numbers of the messages.

use std::fs;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use rustix::io::{Errno, Result};
use tempfile::TempDir;

pub(super) use super::messages::{Body, Message, message};
use crate::p9::limits::Limits;
use crate::p9::{Options, P9, SecurityModel};
use crate::testing::Driver;

pub(super) const ROOT: u32 = 0;
pub(super) const RDONLY: u32 = 0;
pub(super) const WRONLY: u32 = 1;
pub(super) const RDWR: u32 = 2;
pub(super) const EXCL: u32 = 0o200;
pub(super) const TRUNC: u32 = 0o1000;
pub(super) const APPEND: u32 = 0o2000;
pub(super) const REMOVEDIR: u32 = 0x200;
pub(super) const SET_MODE: u32 = 1;
pub(super) const SET_SIZE: u32 = 8;
/// The owner that the client asks for.
pub(super) const UID: u32 = 1234;
pub(super) const GID: u32 = 5678;

pub(super) const MODELS: [SecurityModel; 3] =
    [SecurityModel::None, SecurityModel::Passthrough, SecurityModel::MappedXattr];

/// Limits that a few dozen files reach: 8 paths, 16 open files and 8 pins.
pub(super) const TIGHT: Limits =
    Limits { fids: 1 << 20, descriptors: 32, xattr_bytes: 256 << 10, locks: 1 << 10 };

#[derive(Debug, PartialEq)]
pub(super) struct Attributes {
    pub(super) inode: u64,
    pub(super) mode: u64,
    pub(super) owner: (u64, u64),
    pub(super) links: u64,
    pub(super) device: u64,
    pub(super) size: u64,
    /// Seconds and nanoseconds of the access, then of the modification.
    pub(super) times: [u64; 4],
}

#[derive(Debug)]
pub(super) struct Entry {
    pub(super) inode: u64,
    pub(super) next: u64,
    pub(super) kind: u64,
    pub(super) name: Vec<u8>,
}

/// A mounted share. Its folder is `share` in a temporary one, so `../x` is outside.
pub(super) struct Client {
    pub(super) driver: Driver,
    last_fid: u32,
    /// The user and group of new files.
    pub(super) owner: (u32, u32),
    pub(super) temp: TempDir,
}

impl Client {
    pub(super) fn new() -> Self {
        Self::with(false, Limits::of_process())
    }

    pub(super) fn with(read_only: bool, limits: Limits) -> Self {
        Self::custom(Options { read_only, ..Options::default() }, limits)
    }

    pub(super) fn under(model: SecurityModel) -> Self {
        Self::custom(Options { model, ..Options::default() }, TIGHT)
    }

    pub(super) fn custom(options: Options, limits: Limits) -> Self {
        let temp = tempfile::tempdir().unwrap();
        let path = temp.path().join("share");
        fs::create_dir(&path).unwrap();
        Self::on(temp, Options { path, ..options }, limits)
    }

    pub(super) fn on(temp: TempDir, options: Options, limits: Limits) -> Self {
        let probe = tempfile::tempfile().unwrap();
        let owner = match fchown(&probe, Some(UID), Some(GID)) {
            // Without privileges, passthrough serves only a guest that has the host's user.
            Err(_) if options.model == SecurityModel::Passthrough => {
                probe.metadata().map(|own| (own.uid(), own.gid())).unwrap()
            }
            _ => (UID, GID),
        };
        let device = P9::with_limits(Options { tag: "share".into(), ..options }, limits).unwrap();
        let mut client =
            Self { driver: Driver::start(device, u64::MAX), last_fid: ROOT, owner, temp };
        client.mount(1 << 20);
        client
    }

    /// Begins a session, and returns its msize.
    pub(super) fn mount(&mut self, msize: u32) -> u64 {
        let mut reply = self.call(&message(100).d(msize).s("9P2000.L")).unwrap();
        let granted = reply.int(4);
        assert_eq!(reply.text(), b"9P2000.L");
        self.send(&message(104).d(ROOT).d(!0).s("user").s("").d(self.owner.0)).unwrap();
        granted
    }

    /// Where `name` is on the host.
    pub(super) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.temp.path().join("share").join(name)
    }

    /// Makes a file on the host, and the folders above it.
    pub(super) fn put(&self, name: &str, contents: &str) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), contents).unwrap();
    }

    /// Reads a file on the host.
    pub(super) fn get(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// How many descriptors this process has of files in the share.
    pub(super) fn host_descriptors(&self) -> usize {
        let inside = self.temp.path().canonicalize().unwrap();
        let links = fs::read_dir("/proc/self/fd").unwrap();
        let targets = links.filter_map(|link| fs::read_link(link.ok()?.path()).ok());
        targets.filter(|target| target.starts_with(&inside)).count()
    }

    /// Under [`TIGHT`], makes the server close every descriptor that it can.
    pub(super) fn evict(&mut self) {
        let fids: Vec<_> = (0..TIGHT.descriptors)
            .map(|index| {
                let name = format!("crowd/{index}");
                self.put(&name, "");
                self.open(&name, RDONLY).unwrap()
            })
            .collect();
        fids.into_iter().for_each(|fid| self.clunk(fid).unwrap());
    }

    pub(super) fn call(&mut self, request: &Message) -> Result<Body> {
        Body::of(request, &self.driver.call(0, &[&request.0], &[8192]))
    }

    pub(super) fn send(&mut self, request: &Message) -> Result<()> {
        self.call(request).map(drop)
    }

    pub(super) fn new_fid(&mut self) -> u32 {
        self.last_fid += 1;
        self.last_fid
    }

    /// Like Linux, takes a walk that ends early for `ENOENT`.
    pub(super) fn walk_names(&mut self, from: u32, names: &[&[u8]]) -> Result<u32> {
        let (fid, count) = (self.new_fid(), u16::try_from(names.len()).unwrap());
        let request = names.iter().fold(message(110).d(from).d(fid).w(count), Message::s);
        let done = self.call(&request)?.int(2);
        if done == u64::from(count) { Ok(fid) } else { Err(Errno::NOENT) }
    }

    pub(super) fn walk(&mut self, from: u32, path: &str) -> Result<u32> {
        let names: Vec<_> = path.split_terminator('/').map(str::as_bytes).collect();
        self.walk_names(from, &names)
    }

    pub(super) fn fid(&mut self, path: &str) -> u32 {
        self.walk(ROOT, path).unwrap()
    }

    pub(super) fn clunk(&mut self, fid: u32) -> Result<()> {
        self.send(&message(120).d(fid))
    }

    pub(super) fn lopen(&mut self, fid: u32, flags: u32) -> Result<u32> {
        self.send(&message(12).d(fid).d(flags)).map(|()| fid)
    }

    pub(super) fn open(&mut self, path: &str, flags: u32) -> Result<u32> {
        let fid = self.walk(ROOT, path)?;
        self.lopen(fid, flags)
    }

    pub(super) fn create(&mut self, name: impl AsRef<[u8]>, flags: u32, mode: u32) -> Result<u32> {
        let fid = self.fid("");
        self.send(&message(14).d(fid).s(name).d(flags | 0o100).d(mode).d(self.owner.1))
            .map(|()| fid)
    }

    /// Frames the reply as Linux does: the header apart, then page by page.
    pub(super) fn read(&mut self, fid: u32, offset: u64, count: usize) -> Result<Vec<u8>> {
        let request = message(116).d(fid).q(offset).d(count.try_into().unwrap());
        let pages = (0..count).step_by(4096).map(|start| (count - start).min(4096));
        let room: Vec<_> = [11].into_iter().chain(pages).collect();
        Ok(Body::of(&request, &self.driver.call(0, &[&request.0], &room))?.data().0)
    }

    pub(super) fn contents(&mut self, fid: u32) -> Result<String> {
        self.read(fid, 0, 4096).map(|data| String::from_utf8(data).unwrap())
    }

    /// Frames the request as Linux does: the header apart, then page by page.
    pub(super) fn write(&mut self, fid: u32, offset: u64, data: &[u8]) -> Result<u64> {
        let request = message(118).d(fid).q(offset).d(data.len().try_into().unwrap()).raw(data);
        let pieces: Vec<_> = [&request.0[..23]].into_iter().chain(data.chunks(4096)).collect();
        Ok(Body::of(&request, &self.driver.call(0, &pieces, &[4096]))?.int(4))
    }

    pub(super) fn getattr(&mut self, fid: u32) -> Result<Attributes> {
        let mut body = self.call(&message(24).d(fid).q(0x3fff))?;
        assert_eq!((body.0.len(), body.int(8)), (153, 0x7ff));
        let (inode, mode, owner) = (body.qid(), body.int(4), (body.int(4), body.int(4)));
        let [links, device, size, _, _, times @ ..] = [(); 9].map(|()| body.int(8));
        Ok(Attributes { inode, mode, owner, links, device, size, times })
    }

    /// Sets what `valid` names; `value` is the mode and the size.
    pub(super) fn setattr(
        &mut self,
        fid: u32,
        valid: u32,
        value: u32,
        times: [u64; 4],
    ) -> Result<()> {
        // Where owners can be given away, this is another than that of new files.
        let (uid, gid) = if self.owner == (UID, GID) { (GID, UID) } else { self.owner };
        let request = message(26).d(fid).d(valid).d(value).d(uid).d(gid).q(value.into());
        self.send(&times.into_iter().fold(request, Message::q))
    }

    pub(super) fn set(&mut self, fid: u32, valid: u32, value: u32) -> Result<()> {
        self.setattr(fid, valid, value, [0; 4])
    }

    pub(super) fn readdir(&mut self, fid: u32, offset: u64, count: u32) -> Result<Vec<Entry>> {
        let mut body = self.call(&message(40).d(fid).q(offset).d(count))?.data();
        assert!(body.0.len() <= count as usize);
        let mut entries = Vec::new();
        while !body.0.is_empty() {
            let (inode, next, kind) = (body.qid(), body.int(8), body.int(1));
            entries.push(Entry { inode, next, kind, name: body.text() });
        }
        Ok(entries)
    }

    pub(super) fn mkdir(&mut self, folder: u32, name: impl AsRef<[u8]>, mode: u32) -> Result<()> {
        self.send(&message(72).d(folder).s(name).d(mode).d(self.owner.1))
    }

    pub(super) fn mknod(&mut self, name: impl AsRef<[u8]>, mode: u32) -> Result<()> {
        // Major 240 is for local use, so no driver is behind it.
        self.send(&message(18).d(ROOT).s(name).d(mode).d(240).d(300).d(self.owner.1))
    }

    pub(super) fn symlink(&mut self, name: impl AsRef<[u8]>, target: &[u8]) -> Result<()> {
        self.send(&message(16).d(ROOT).s(name).s(target).d(self.owner.1))
    }

    pub(super) fn readlink(&mut self, fid: u32) -> Result<Vec<u8>> {
        Ok(self.call(&message(22).d(fid))?.text())
    }

    pub(super) fn link(&mut self, fid: u32, name: impl AsRef<[u8]>) -> Result<()> {
        self.send(&message(70).d(ROOT).d(fid).s(name))
    }

    pub(super) fn renameat(&mut self, from: (u32, &str), to: (u32, &str)) -> Result<()> {
        self.send(&message(74).d(from.0).s(from.1).d(to.0).s(to.1))
    }

    pub(super) fn unlinkat(
        &mut self,
        folder: u32,
        name: impl AsRef<[u8]>,
        flags: u32,
    ) -> Result<()> {
        self.send(&message(76).d(folder).s(name).d(flags))
    }

    pub(super) fn get_xattr(&mut self, fid: u32, name: &str) -> Result<Vec<u8>> {
        let attribute = self.new_fid();
        let size = self.call(&message(30).d(fid).d(attribute).s(name))?.int(8);
        let value = self.read(attribute, 0, size.try_into().unwrap())?;
        self.clunk(attribute).map(|()| value)
    }

    pub(super) fn set_xattr(
        &mut self,
        fid: u32,
        name: &str,
        value: &[u8],
        flags: u32,
    ) -> Result<()> {
        let attribute = self.walk(fid, "")?;
        self.send(&message(32).d(attribute).s(name).q(value.len() as u64).d(flags))?;
        for (offset, piece) in (0..).step_by(1000).zip(value.chunks(1000)) {
            self.write(attribute, offset, piece)?;
        }
        self.clunk(attribute)
    }
}
