//! POSIX access control lists (ACLs), as values of extended attributes.
//!
//! The format is that of `linux/posix_acl_xattr.h`. See also "Correspondence between ACL entries
//! and file permission bits" in acl(5).

use rustix::fs::Mode;
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

pub(crate) const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
pub(crate) const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";

const POSIX_ACL_XATTR_VERSION: [u8; 4] = 2_u32.to_le_bytes();
// These are the values of an entry's tag.
const ACL_USER_OBJ: u16 = 0x01;
const ACL_USER: u16 = 0x02;
const ACL_GROUP_OBJ: u16 = 0x04;
const ACL_GROUP: u16 = 0x08;
const ACL_MASK: u16 = 0x10;
const ACL_OTHER: u16 = 0x20;

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct AclEntry {
    tag: U16,
    permissions: U16,
    id: U32,
}

#[derive(Clone)]
pub(crate) struct Acl(Vec<AclEntry>);

impl Acl {
    pub(crate) fn parse(value: &[u8]) -> Option<Self> {
        let entries = <[AclEntry]>::ref_from_bytes(value.strip_prefix(&POSIX_ACL_XATTR_VERSION)?);
        Some(Self(entries.ok()?.to_vec()))
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        [&POSIX_ACL_XATTR_VERSION, self.0.as_bytes()].concat()
    }

    /// Returns whether the ACL says more than a mode can.
    pub(crate) fn is_extended(&self) -> bool {
        self.0.iter().any(|entry| entry.tag == ACL_MASK)
    }

    /// Returns the tags of the entries that correspond to a mode, each with the place of its bits.
    fn classes(&self) -> [(u16, u32); 3] {
        let group = if self.is_extended() { ACL_MASK } else { ACL_GROUP_OBJ };
        [(ACL_USER_OBJ, 6), (group, 3), (ACL_OTHER, 0)]
    }

    /// Returns `mode` with the permission bits that correspond to this ACL.
    pub(crate) fn apply_to(&self, mode: Mode) -> Mode {
        let mut bits = mode.bits() & !0o777;
        for (tag, shift) in self.classes() {
            if let Some(entry) = self.0.iter().find(|entry| entry.tag == tag) {
                bits |= u32::from(entry.permissions.get() & 7) << shift;
            }
        }
        Mode::from_raw_mode(bits)
    }

    /// Returns this ACL as `chmod` would leave it.
    pub(crate) fn with_mode(mut self, mode: Mode) -> Self {
        for (tag, shift) in self.classes() {
            if let Some(entry) = self.0.iter_mut().find(|entry| entry.tag == tag) {
                entry.permissions.set((mode.bits() >> shift & 7) as u16);
            }
        }
        self
    }

    /// Translates the IDs of the named users and groups.
    pub(super) fn map_ids(&mut self, user: impl Fn(u32) -> u32, group: impl Fn(u32) -> u32) {
        for entry in &mut self.0 {
            match entry.tag.get() {
                ACL_USER => entry.id.set(user(entry.id.get())),
                ACL_GROUP => entry.id.set(group(entry.id.get())),
                _ => {}
            }
        }
    }
}
