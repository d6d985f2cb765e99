//! A FUSE client for tests. It shares the server's message layouts, which the tests with real
//! kernels check.

use std::fs;
use std::path::Path;

use rustix::fs::OFlags;
use rustix::io::{Errno, Result};
use tempfile::TempDir;
use zerocopy::{FromBytes, IntoBytes};

use super::{OnHost, TIGHT_LIMITS, guest_owner};
use crate::fuse::has_reply;
use crate::fuse::wire::*;
use crate::{Limits, SecurityModel, ShareOptions};

/// The way by which a [`FuseClient`]'s messages reach a server.
pub trait FuseTransport {
    fn start_server(options: ShareOptions, limits: Limits) -> Self;

    /// Sends a request with `room` bytes for its reply, and returns the reply.
    fn exchange(&mut self, request: &[u8], room: usize) -> Vec<u8>;
}

/// A mounted share.
pub struct FuseClient<T> {
    pub driver: T,
    pub options: ShareOptions,
    /// The user and group of requests.
    pub owner: (u32, u32),
    /// The `unique` of the last request.
    pub unique: u64,
    temp: TempDir,
}

impl<T> OnHost for FuseClient<T> {
    fn temp_dir(&self) -> &Path {
        self.temp.path()
    }
}

/// Returns `text` with a NUL at its end.
pub fn c_string(text: impl AsRef<[u8]>) -> Vec<u8> {
    [text.as_ref(), &[0]].concat()
}

/// Returns the body of a reply, or its error.
pub fn fuse_body(reply: &[u8]) -> Result<Vec<u8>> {
    let (header, body) = OutHeader::read_from_prefix(reply).unwrap();
    assert_eq!(header.len as usize, reply.len());
    match header.error {
        0 => Ok(body.to_vec()),
        error => Err(Errno::from_raw_os_error(-error)),
    }
}

/// Returns the entries in a reply to READDIRPLUS.
pub fn plus_entries(mut body: &[u8]) -> Vec<(EntryOut, Dirent, String)> {
    let mut entries = Vec::new();
    while let Ok((entry, rest)) = EntryOut::read_from_prefix(body) {
        let (dirent, rest) = Dirent::read_from_prefix(rest).unwrap();
        let len = dirent.namelen as usize;
        entries.push((entry, dirent, String::from_utf8_lossy(&rest[..len]).into()));
        body = &rest[len.next_multiple_of(8)..];
    }
    entries
}

impl<T: FuseTransport> FuseClient<T> {
    pub fn under(model: SecurityModel) -> Self {
        Self::custom(ShareOptions { model, ..ShareOptions::default() })
    }

    pub fn with_links(model: SecurityModel, read_only: bool) -> Self {
        let client = Self::custom(ShareOptions { model, read_only, ..ShareOptions::default() });
        client.add_links();
        client
    }

    /// Mounts a new directory, with [`TIGHT_LIMITS`].
    pub fn custom(options: ShareOptions) -> Self {
        let temp = tempfile::tempdir().unwrap();
        let options =
            ShareOptions { path: temp.path().join("share"), tag: "share".into(), ..options };
        fs::create_dir(&options.path).unwrap();
        let driver = T::start_server(options.clone(), TIGHT_LIMITS);
        let mut client =
            Self { driver, owner: guest_owner(options.model), options, unique: 0, temp };
        client.mount();
        client
    }

    /// Begins a session in which the guest offers every feature.
    pub fn mount(&mut self) -> InitOut {
        let init = InitIn { major: 7, minor: 40, max_readahead: 1 << 17, flags: u32::MAX };
        self.ask(op::INIT, 0, &[init.as_bytes(), &[0xff; 48]]).unwrap()
    }

    pub fn message(&mut self, opcode: u32, nodeid: u64, arguments: &[&[u8]]) -> Vec<u8> {
        let arguments = arguments.concat();
        self.unique += 2;
        let len = (size_of::<InHeader>() + arguments.len()).try_into().unwrap();
        let (uid, gid) = self.owner;
        let header =
            InHeader { len, opcode, unique: self.unique, nodeid, uid, gid, ..InHeader::default() };
        [header.as_bytes(), &arguments].concat()
    }

    pub fn call(&mut self, opcode: u32, nodeid: u64, arguments: &[&[u8]]) -> Result<Vec<u8>> {
        let request = self.message(opcode, nodeid, arguments);
        let reply = self.driver.exchange(&request, if has_reply(opcode) { 8192 } else { 0 });
        if has_reply(opcode) { fuse_body(&reply) } else { Ok(reply) }
    }

    /// Sends a request whose reply is one `R`.
    pub fn ask<R: FromBytes>(
        &mut self,
        opcode: u32,
        nodeid: u64,
        arguments: &[&[u8]],
    ) -> Result<R> {
        Ok(R::read_from_bytes(&self.call(opcode, nodeid, arguments)?).ok().unwrap())
    }

    pub fn lookup(&mut self, directory: u64, name: &str) -> Result<EntryOut> {
        self.ask(op::LOOKUP, directory, &[&c_string(name)])
    }

    /// Looks up each component of `path`, and returns the last one's node ID.
    pub fn walk(&mut self, path: &str) -> Result<u64> {
        path.split('/').try_fold(FUSE_ROOT_ID, |id, name| Ok(self.lookup(id, name)?.nodeid))
    }

    pub fn id(&mut self, path: &str) -> u64 {
        self.walk(path).unwrap()
    }

    pub fn forget(&mut self, nodeid: u64, count: u64) {
        self.call(op::FORGET, nodeid, &[count.as_bytes()]).unwrap();
    }

    pub fn getattr(&mut self, nodeid: u64) -> Result<Attr> {
        Ok(self.ask::<AttrOut>(op::GETATTR, nodeid, &[GetattrIn::default().as_bytes()])?.attr)
    }

    /// Sets the attributes that `valid` selects, each of them to `value`.
    pub fn set(&mut self, nodeid: u64, valid: u32, value: u32) -> Result<Attr> {
        let new = SetattrIn {
            valid,
            size: value.into(),
            atime: value.into(),
            mtime: value.into(),
            mode: value,
            uid: value,
            gid: value,
            ..SetattrIn::default()
        };
        Ok(self.ask::<AttrOut>(op::SETATTR, nodeid, &[new.as_bytes()])?.attr)
    }

    pub fn open(&mut self, nodeid: u64, flags: OFlags) -> Result<OpenOut> {
        self.ask(op::OPEN, nodeid, &[OpenIn { flags: flags.bits(), open_flags: 0 }.as_bytes()])
    }

    /// Creates a file for reading and writing, and returns its entry and its handle.
    pub fn create(&mut self, directory: u64, name: &str, mode: u32) -> Result<(EntryOut, u64)> {
        let flags = (OFlags::RDWR | OFlags::TRUNC).bits();
        let create = CreateIn { flags, mode, ..CreateIn::default() };
        let reply = self.call(op::CREATE, directory, &[create.as_bytes(), &c_string(name)])?;
        let (entry, rest) = EntryOut::read_from_prefix(&reply).unwrap();
        Ok((entry, OpenOut::read_from_bytes(rest).unwrap().fh))
    }

    pub fn release(&mut self, fh: u64) {
        self.call(op::RELEASE, 0, &[ReleaseIn { fh, ..ReleaseIn::default() }.as_bytes()]).unwrap();
    }

    pub fn contents(&mut self, nodeid: u64, fh: u64) -> Result<String> {
        let read = ReadIn { fh, size: 4096, ..ReadIn::default() };
        Ok(String::from_utf8(self.call(op::READ, nodeid, &[read.as_bytes()])?).unwrap())
    }

    /// Writes `data` with the handle, offset and flags of `write`.
    pub fn write_with(&mut self, write: WriteIn, data: &str) -> Result<u32> {
        let write = WriteIn { size: data.len().try_into().unwrap(), ..write };
        Ok(self.ask::<WriteOut>(op::WRITE, 0, &[write.as_bytes(), data.as_bytes()])?.size)
    }

    pub fn write(&mut self, fh: u64, data: &str) -> Result<u32> {
        self.write_with(WriteIn { fh, ..WriteIn::default() }, data)
    }

    pub fn mkdir(&mut self, directory: u64, name: &str, mode: u32) -> Result<EntryOut> {
        self.ask(op::MKDIR, directory, &[MkdirIn { mode, umask: 0 }.as_bytes(), &c_string(name)])
    }

    pub fn mknod(&mut self, name: &str, mode: u32, rdev: u32) -> Result<EntryOut> {
        let mknod = MknodIn { mode, rdev, ..MknodIn::default() };
        self.ask(op::MKNOD, FUSE_ROOT_ID, &[mknod.as_bytes(), &c_string(name)])
    }

    pub fn symlink(&mut self, name: &str, target: &str) -> Result<EntryOut> {
        self.ask(op::SYMLINK, FUSE_ROOT_ID, &[&c_string(name), &c_string(target)])
    }

    pub fn link(&mut self, nodeid: u64, name: &str) -> Result<EntryOut> {
        self.ask(op::LINK, FUSE_ROOT_ID, &[nodeid.as_bytes(), &c_string(name)])
    }

    pub fn unlink(&mut self, directory: u64, name: &str) -> Result<()> {
        self.call(op::UNLINK, directory, &[&c_string(name)]).map(drop)
    }

    pub fn rename(&mut self, from: (u64, &str), to: (u64, &str), flags: u32) -> Result<()> {
        let rename = Rename2In { newdir: to.0, flags, padding: 0 };
        self.call(op::RENAME2, from.0, &[rename.as_bytes(), &c_string(from.1), &c_string(to.1)])
            .map(drop)
    }

    pub fn set_xattr(&mut self, nodeid: u64, name: &str, value: &[u8]) -> Result<()> {
        let set = SetxattrIn { size: value.len().try_into().unwrap(), flags: 0 };
        let extension: &[u8] = if self.options.fuse.posix_acl { &[0; 8] } else { &[] };
        self.call(op::SETXATTR, nodeid, &[set.as_bytes(), extension, &c_string(name), value])
            .map(drop)
    }

    pub fn get_xattr(&mut self, nodeid: u64, name: &str, size: u32) -> Result<Vec<u8>> {
        self.call(
            op::GETXATTR,
            nodeid,
            &[XattrSize { size, padding: 0 }.as_bytes(), &c_string(name)],
        )
    }

    /// Lists a whole directory with READDIRPLUS, in replies of `size` bytes.
    pub fn list(&mut self, nodeid: u64, size: u32) -> Result<Vec<(EntryOut, Dirent, String)>> {
        let fh = self.ask::<OpenOut>(op::OPENDIR, nodeid, &[&[0; 8]])?.fh;
        let mut all: Vec<(EntryOut, Dirent, String)> = Vec::new();
        loop {
            let offset = all.last().map_or(0, |(_, dirent, _)| dirent.off);
            let read = ReadIn { fh, offset, size, ..ReadIn::default() };
            let entries = plus_entries(&self.call(op::READDIRPLUS, nodeid, &[read.as_bytes()])?);
            if entries.is_empty() {
                self.release(fh);
                return Ok(all);
            }
            all.extend(entries);
        }
    }

    /// Makes the server close every descriptor that it can.
    pub fn evict(&mut self) {
        let opened = Vec::from_iter((0..TIGHT_LIMITS.descriptors).map(|index| {
            let name = format!("crowd/{index}");
            self.put(&name, "");
            let id = self.id(&name);
            (id, self.open(id, OFlags::RDONLY).unwrap().fh)
        }));
        for (id, fh) in opened {
            self.release(fh);
            self.forget(id, 1);
        }
    }
}
