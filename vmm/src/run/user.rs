//! The user that a command runs as.
//!
//! A user is named in one of the forms of Docker's `--user`, and looked up in the guest's own
//! `/etc/passwd` and `/etc/group`; see passwd(5) and group(5).

use std::io;

use serde::{Deserialize, Serialize};

use super::Guest;
use super::deadline::Deadline;
use super::syscalls::Syscalls;
use crate::error::{Context, ErrorKind, Result, config_error};

/// The largest `/etc/passwd` or `/etc/group` that is read.
const MAX_DATABASE_BYTES: usize = 16 << 20;

/// A user of the guest, with the groups that a process of that user has.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct User {
    pub(super) uid: u32,
    pub(super) gid: u32,
    pub(super) groups: Vec<u32>,
    /// The name, which a user that is not in `/etc/passwd` lacks.
    pub(super) name: Option<String>,
    pub(super) home: String,
}

/// A line of `/etc/passwd` or `/etc/group`. Both start with a name, a password and an ID.
struct Entry<'a> {
    name: &'a str,
    id: u32,
    rest: Vec<&'a str>,
}

/// Parses an ID. The highest number is none, because it means "unchanged" to the kernel.
fn parse_id(text: &str) -> Option<u32> {
    text.parse().ok().filter(|id| *id != u32::MAX)
}

fn entries(database: &str) -> impl Iterator<Item = Entry<'_>> {
    database.lines().map(str::trim).filter(|line| !line.starts_with('#')).filter_map(|line| {
        let mut fields = line.split(':');
        let name = fields.next()?;
        Some(Entry { name, id: parse_id(fields.nth(1)?)?, rest: fields.collect() })
    })
}

/// Finds the entry that has `wanted` as its ID, or as its name if that is not a number.
fn find<'a>(database: &'a str, wanted: &str) -> Option<Entry<'a>> {
    let id = parse_id(wanted);
    entries(database).find(|entry| id.map_or(entry.name == wanted, |id| entry.id == id))
}

/// Looks up a group's name or number.
fn find_gid(group_file: &str, group: &str) -> Result<u32> {
    parse_id(group).or_else(|| Some(find(group_file, group)?.id)).ok_or_else(|| {
        config_error(format_args!(
            "the guest's /etc/group has no group '{group}'; give another name, or a number"
        ))
    })
}

impl User {
    /// Resolves `USER[:GROUP]` and the `extra_groups`, given the two databases.
    fn parse(text: &str, extra_groups: &[String], passwd: &str, group_file: &str) -> Result<Self> {
        let (user, group) = text.split_once(':').unwrap_or((text, ""));
        let user = if user.is_empty() { "0" } else { user };
        let entry = find(passwd, user);
        // A root file system need not have the database.
        let number = if user == "root" { Some(0) } else { parse_id(user) };
        let Some(uid) = entry.as_ref().map(|entry| entry.id).or(number) else {
            return Err(config_error(format_args!(
                "the guest's /etc/passwd has no user '{user}'; give another name, or a number"
            )));
        };
        let field = |index: usize| entry.as_ref()?.rest.get(index).copied();
        let name = entry.as_ref().map(|entry| entry.name);

        let gid = match group {
            "" => field(0).and_then(parse_id).unwrap_or(0),
            _ => find_gid(group_file, group)?,
        };
        let mut groups = vec![gid];
        // As in Docker, naming a group leaves out the user's other groups.
        if group.is_empty() {
            let is_member = |entry: &Entry<'_>| {
                let members = entry.rest.first().copied().unwrap_or_default();
                members.split(',').any(|member| Some(member) == name)
            };
            groups.extend(entries(group_file).filter(is_member).map(|entry| entry.id));
        }
        for group in extra_groups {
            groups.push(find_gid(group_file, group)?);
        }
        groups.sort_unstable();
        groups.dedup();

        let default_home = if uid == 0 { "/root" } else { "/" };
        let home = field(2).filter(|home| !home.is_empty()).unwrap_or(default_home).into();
        Ok(Self { uid, gid, groups, name: name.map(String::from), home })
    }

    /// Resolves `USER[:GROUP]` and the `extra_groups` in the guest.
    pub(super) fn resolve(
        agent: &Syscalls<'_>,
        text: &str,
        extra_groups: &[String],
    ) -> Result<Self> {
        let read = |path: &str| match agent.read_file(path.as_ref(), MAX_DATABASE_BYTES)? {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(String::new()),
            contents => contents
                .map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
                .context(ErrorKind::Config, format_args!("{path} in the guest")),
        };
        Self::parse(text, extra_groups, &read("/etc/passwd")?, &read("/etc/group")?)
    }
}

impl Guest {
    /// Returns the user of a command that has these settings, or `None` for root without groups.
    pub(super) fn command_user(
        &self,
        user: Option<&str>,
        extra_groups: &[String],
        deadline: Deadline,
    ) -> Result<Option<User>> {
        let default = &self.settings.user;
        if user.is_none() && extra_groups.is_empty() {
            return Ok(default.clone());
        }
        let agent = Syscalls::connect(self, deadline)?;
        let (None, Some(default)) = (user, default) else {
            return User::resolve(&agent, user.unwrap_or("0"), extra_groups).map(Some);
        };
        let text = format!("{}:{}", default.uid, default.gid);
        let extended = User::resolve(&agent, &text, extra_groups)?;
        let groups = [&default.groups[..], &extended.groups].concat();
        Ok(Some(User { groups, ..default.clone() }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn users_are_named_as_in_docker() {
        let passwd =
            "# comment\nroot:x:0:0::/root:/bin/sh\nbroken\nann:x:1000:100:Ann:/home/ann:\r\n";
        let group = "users:x:100:\nwheel:x:10:bob,ann\nvideo:x:44:anna\n";
        let parse = |text, extra: &[&str]| {
            let extra = Vec::from_iter(extra.iter().map(ToString::to_string));
            let User { uid, gid, groups, home, .. } =
                User::parse(text, &extra, passwd, group).ok()?;
            Some(format!("{uid} {gid} {groups:?} {home}"))
        };
        for (text, expected) in [
            ("ann", "1000 100 [10, 100] /home/ann"),
            ("1000", "1000 100 [10, 100] /home/ann"),
            ("ann:video", "1000 44 [44] /home/ann"),
            ("7", "7 0 [0] /"),
            ("7:8", "7 8 [8] /"),
            (":users", "0 100 [100] /root"),
        ] {
            assert_eq!(parse(text, &[]).unwrap(), expected);
        }
        assert_eq!(parse("7:8", &["video", "3"]).unwrap(), "7 8 [3, 8, 44] /");
        for text in ["bob", "ann:nobody", "-1", "4294967295", "1:2:3"] {
            assert_eq!(parse(text, &[]), None, "{text}");
        }
    }
}
