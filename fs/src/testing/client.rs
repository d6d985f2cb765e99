//! A 9P2000.L client for tests. It shares no code with the server, not even the numbers of the
//! messages.

use std::fs;
use std::path::Path;

use rustix::io::{Errno, Result};
use tempfile::TempDir;

use super::{Body, Message, OnHost, Transport, guest_owner, message};
use crate::{Limits, SecurityModel, ShareOptions};

pub const ROOT: u32 = 0;
pub const RDONLY: u32 = 0;
pub const WRONLY: u32 = 1;
pub const RDWR: u32 = 2;
pub const EXCL: u32 = 0o200;
pub const TRUNC: u32 = 0o1000;
pub const APPEND: u32 = 0o2000;
pub const REMOVEDIR: u32 = 0x200;
pub const SET_MODE: u32 = 1;
pub const SET_SIZE: u32 = 8;
/// The owner that the client asks for.
pub const UID: u32 = 1234;
pub const GID: u32 = 5678;

pub const MODELS: [SecurityModel; 3] =
    [SecurityModel::None, SecurityModel::Passthrough, SecurityModel::MappedXattr];

/// Limits that a few dozen files reach: 8 paths, 16 open files and 8 pins.
pub const TIGHT_LIMITS: Limits =
    Limits { fids: 1 << 20, descriptors: 32, xattr_bytes: 256 << 10, locks: 1 << 10 };

#[derive(Debug, PartialEq)]
pub struct Attributes {
    pub inode: u64,
    pub mode: u64,
    pub owner: (u64, u64),
    pub links: u64,
    pub device: u64,
    pub size: u64,
    /// The seconds and nanoseconds of the access time, and then of the modification time.
    pub times: [u64; 4],
}

#[derive(Debug)]
pub struct Entry {
    pub inode: u64,
    pub next: u64,
    pub kind: u64,
    pub name: Vec<u8>,
}

/// A mounted share. Its directory is `share` in a temporary one, so `../x` is outside.
pub struct Client<T> {
    pub driver: T,
    last_fid: u32,
    /// The user and group of new files.
    pub owner: (u32, u32),
    pub temp: TempDir,
}

impl<T> OnHost for Client<T> {
    fn temp_dir(&self) -> &Path {
        self.temp.path()
    }
}

impl<T: Transport> Client<T> {
    #[allow(clippy::new_without_default, reason = "mounting a share is no default value")]
    pub fn new() -> Self {
        Self::with(false, Limits::of_process())
    }

    pub fn with(read_only: bool, limits: Limits) -> Self {
        Self::custom(ShareOptions { read_only, ..ShareOptions::default() }, limits)
    }

    pub fn under(model: SecurityModel) -> Self {
        Self::custom(ShareOptions { model, ..ShareOptions::default() }, TIGHT_LIMITS)
    }

    pub fn custom(options: ShareOptions, limits: Limits) -> Self {
        let temp = tempfile::tempdir().unwrap();
        let path = temp.path().join("share");
        fs::create_dir(&path).unwrap();
        Self::on(temp, ShareOptions { path, ..options }, limits)
    }

    pub fn on(temp: TempDir, options: ShareOptions, limits: Limits) -> Self {
        let owner = guest_owner(options.model);
        let driver = T::start_server(ShareOptions { tag: "share".into(), ..options }, limits);
        let mut client = Self { driver, last_fid: ROOT, owner, temp };
        client.mount(1 << 20);
        client
    }

    /// Begins a session, and returns its msize.
    pub fn mount(&mut self, msize: u32) -> u64 {
        let mut reply = self.call(&message(100).u32(msize).string("9P2000.L")).unwrap();
        let granted = reply.int(4);
        assert_eq!(reply.text(), b"9P2000.L");
        self.send(&message(104).u32(ROOT).u32(!0).string("user").string("").u32(self.owner.0))
            .unwrap();
        granted
    }

    /// Makes a server with [`TIGHT_LIMITS`] close every descriptor that it can.
    pub fn evict(&mut self) {
        let fids: Vec<_> = (0..TIGHT_LIMITS.descriptors)
            .map(|index| {
                let name = format!("crowd/{index}");
                self.put(&name, "");
                self.open(&name, RDONLY).unwrap()
            })
            .collect();
        for fid in fids {
            self.clunk(fid).unwrap();
        }
    }

    pub fn call(&mut self, request: &Message) -> Result<Body> {
        Body::of(request, &self.driver.round_trip(&[&request.0], &[8192]))
    }

    pub fn send(&mut self, request: &Message) -> Result<()> {
        self.call(request).map(drop)
    }

    pub fn new_fid(&mut self) -> u32 {
        self.last_fid += 1;
        self.last_fid
    }

    /// Walks to a new fid. Like Linux, this treats a walk that ends early as `ENOENT`.
    pub fn walk_names(&mut self, from: u32, names: &[&[u8]]) -> Result<u32> {
        let fid = self.new_fid();
        let count = u16::try_from(names.len()).unwrap();
        let request =
            names.iter().fold(message(110).u32(from).u32(fid).u16(count), Message::string);
        let done = self.call(&request)?.int(2);
        if done == u64::from(count) { Ok(fid) } else { Err(Errno::NOENT) }
    }

    pub fn walk(&mut self, from: u32, path: &str) -> Result<u32> {
        let names: Vec<_> = path.split_terminator('/').map(str::as_bytes).collect();
        self.walk_names(from, &names)
    }

    pub fn fid(&mut self, path: &str) -> u32 {
        self.walk(ROOT, path).unwrap()
    }

    pub fn clunk(&mut self, fid: u32) -> Result<()> {
        self.send(&message(120).u32(fid))
    }

    pub fn lopen(&mut self, fid: u32, flags: u32) -> Result<u32> {
        self.send(&message(12).u32(fid).u32(flags)).map(|()| fid)
    }

    pub fn open(&mut self, path: &str, flags: u32) -> Result<u32> {
        let fid = self.walk(ROOT, path)?;
        self.lopen(fid, flags)
    }

    pub fn create(&mut self, name: impl AsRef<[u8]>, flags: u32, mode: u32) -> Result<u32> {
        let fid = self.fid("");
        self.send(&message(14).u32(fid).string(name).u32(flags | 0o100).u32(mode).u32(self.owner.1))
            .map(|()| fid)
    }

    /// Frames the reply as Linux does: the header apart, then page by page.
    pub fn read(&mut self, fid: u32, offset: u64, count: usize) -> Result<Vec<u8>> {
        let request = message(116).u32(fid).u64(offset).u32(count.try_into().unwrap());
        let pages = (0..count).step_by(4096).map(|start| (count - start).min(4096));
        let buffer: Vec<_> = [11].into_iter().chain(pages).collect();
        Ok(Body::of(&request, &self.driver.round_trip(&[&request.0], &buffer))?.data().0)
    }

    pub fn contents(&mut self, fid: u32) -> Result<String> {
        self.read(fid, 0, 4096).map(|data| String::from_utf8(data).unwrap())
    }

    /// Frames the request as Linux does: the header apart, then page by page.
    pub fn write(&mut self, fid: u32, offset: u64, data: &[u8]) -> Result<u64> {
        let request =
            message(118).u32(fid).u64(offset).u32(data.len().try_into().unwrap()).raw(data);
        let pieces: Vec<_> = [&request.0[..23]].into_iter().chain(data.chunks(4096)).collect();
        Ok(Body::of(&request, &self.driver.round_trip(&pieces, &[4096]))?.int(4))
    }

    pub fn getattr(&mut self, fid: u32) -> Result<Attributes> {
        let mut body = self.call(&message(24).u32(fid).u64(0x3fff))?;
        assert_eq!((body.0.len(), body.int(8)), (153, 0x7ff));
        let inode = body.qid();
        let mode = body.int(4);
        let owner = (body.int(4), body.int(4));
        let [links, device, size, _, _, times @ ..] = [(); 9].map(|()| body.int(8));
        Ok(Attributes { inode, mode, owner, links, device, size, times })
    }

    /// Sets the attributes that `valid` names. `value` is both the mode and the size.
    pub fn setattr(&mut self, fid: u32, valid: u32, value: u32, times: [u64; 4]) -> Result<()> {
        // Where files can be given away, this owner differs from that of new files.
        let (uid, gid) = if self.owner == (UID, GID) { (GID, UID) } else { self.owner };
        let request =
            message(26).u32(fid).u32(valid).u32(value).u32(uid).u32(gid).u64(value.into());
        self.send(&times.into_iter().fold(request, Message::u64))
    }

    pub fn set(&mut self, fid: u32, valid: u32, value: u32) -> Result<()> {
        self.setattr(fid, valid, value, [0; 4])
    }

    pub fn readdir(&mut self, fid: u32, offset: u64, count: u32) -> Result<Vec<Entry>> {
        let mut body = self.call(&message(40).u32(fid).u64(offset).u32(count))?.data();
        assert!(body.0.len() <= count as usize);
        let mut entries = Vec::new();
        while !body.0.is_empty() {
            let inode = body.qid();
            let next = body.int(8);
            let kind = body.int(1);
            entries.push(Entry { inode, next, kind, name: body.text() });
        }
        Ok(entries)
    }

    pub fn mkdir(&mut self, directory: u32, name: impl AsRef<[u8]>, mode: u32) -> Result<()> {
        self.send(&message(72).u32(directory).string(name).u32(mode).u32(self.owner.1))
    }

    pub fn mknod(&mut self, name: impl AsRef<[u8]>, mode: u32) -> Result<()> {
        // Major 240 is for local use, so no driver is behind it.
        self.send(&message(18).u32(ROOT).string(name).u32(mode).u32(240).u32(300).u32(self.owner.1))
    }

    pub fn symlink(&mut self, name: impl AsRef<[u8]>, target: &[u8]) -> Result<()> {
        self.send(&message(16).u32(ROOT).string(name).string(target).u32(self.owner.1))
    }

    pub fn readlink(&mut self, fid: u32) -> Result<Vec<u8>> {
        Ok(self.call(&message(22).u32(fid))?.text())
    }

    pub fn link(&mut self, fid: u32, name: impl AsRef<[u8]>) -> Result<()> {
        self.send(&message(70).u32(ROOT).u32(fid).string(name))
    }

    pub fn renameat(&mut self, from: (u32, &str), to: (u32, &str)) -> Result<()> {
        self.send(&message(74).u32(from.0).string(from.1).u32(to.0).string(to.1))
    }

    pub fn unlinkat(&mut self, directory: u32, name: impl AsRef<[u8]>, flags: u32) -> Result<()> {
        self.send(&message(76).u32(directory).string(name).u32(flags))
    }

    pub fn get_xattr(&mut self, fid: u32, name: &str) -> Result<Vec<u8>> {
        let attribute = self.new_fid();
        let size = self.call(&message(30).u32(fid).u32(attribute).string(name))?.int(8);
        let value = self.read(attribute, 0, size.try_into().unwrap())?;
        self.clunk(attribute).map(|()| value)
    }

    pub fn set_xattr(&mut self, fid: u32, name: &str, value: &[u8], flags: u32) -> Result<()> {
        let attribute = self.walk(fid, "")?;
        self.send(&message(32).u32(attribute).string(name).u64(value.len() as u64).u32(flags))?;
        for (offset, piece) in (0..).step_by(1000).zip(value.chunks(1000)) {
            self.write(attribute, offset, piece)?;
        }
        self.clunk(attribute)
    }
}
