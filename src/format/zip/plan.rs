//! Decides for each item whether its member is copied or encoded, and where it goes.
//!
//! Members keep their order in the file and in the central directory, which need not be the same. Only
//! what EPUB, OpenDocument and JAR want at the front is put there, and a directory's entry goes in front
//! of what an edit has put into it.

use std::collections::BTreeMap;

use super::coding::Cipher;
use super::{Zip, inherited_method, write};
use crate::base::error::{Cause, Error, Result};
use crate::base::text::Escaped;
use crate::codec::Coder;
use crate::format::order::hoist_directories;
use crate::format::{Action, Changes, Item, Job, Kind, Output, Plan, Step};
use crate::graph::Graph;

/// The member that tells the type of an EPUB or OpenDocument file. It must be the first, stored, in the
/// clear and with no extra field, to be at a fixed offset.
const MIMETYPE: &[u8] = b"mimetype";
/// The directory that EPUB, OpenDocument and JAR files all have.
const META_INF: &[u8] = b"META-INF/";
/// A JAR's manifest. Java looks for it only at the front when it reads a JAR as a stream.
const MANIFEST: &[u8] = b"META-INF/MANIFEST.MF";

/// What a save of a zip will do.
pub struct ZipPlan<'a> {
    pub zip: &'a Zip,
    pub job: &'a Job<'a>,
    /// One for each of the job's items, in their order.
    pub planned_members: Vec<PlannedMember>,
}

/// One member of the new archive.
pub struct PlannedMember {
    /// The index of its item in the job.
    pub item: usize,
    pub role: PackageRole,
    pub action: MemberAction,
}

/// What a member is to an EPUB, OpenDocument or JAR file. Members are sorted by it, in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum PackageRole {
    Mimetype,
    /// A JAR's manifest that has just got its name. An old one stays where it is.
    NewManifest,
    Ordinary,
}

/// Where a member's data comes from.
pub enum MemberAction {
    /// Copy the packed bytes of the old member with this index.
    Copy(usize),
    /// Encode the item's bytes.
    Encode(Box<EncodeSettings>),
}

/// How to encode one member.
pub struct EncodeSettings {
    pub coder: Coder,
    pub cipher: Option<Cipher>,
    /// Whether to store the data instead if the coder does not shrink it.
    pub may_store: bool,
    /// Why it is not copied, as the plan's steps report it.
    reason: &'static str,
}

impl<'a> ZipPlan<'a> {
    pub fn new(zip: &'a Zip, job: &'a Job<'a>) -> Result<Self> {
        let planner = MemberPlanner {
            zip,
            job,
            for_new: job.method.graph_for_new(None)?,
            first_position: zip.members.list.iter().map(|member| member.span.start).min(),
            is_package: job.items.iter().any(|item| item.path.starts_with(META_INF)),
        };
        let planned_members = job.items.iter().enumerate().map(|(index, item)| {
            let role = planner.role(item);
            Ok(PlannedMember { item: index, role, action: planner.action(item, role)? })
        });
        Ok(Self { zip, job, planned_members: planned_members.collect::<Result<_>>()? })
    }

    /// The members in the order of the new central directory.
    pub fn in_central_directory_order(&self) -> Vec<&PlannedMember> {
        self.arranged(|_| 0)
    }

    /// The members in the order of their data in the new file.
    pub fn in_file_order(&self) -> Vec<&PlannedMember> {
        let members = &self.zip.members.list;
        self.arranged(|item| item.origin.map_or(u64::MAX, |origin| members[origin as usize].span.start))
    }

    /// Sorts the members by role and then by `position`, and moves directories in front of their new
    /// contents.
    fn arranged(&self, position: impl Fn(&Item) -> u64) -> Vec<&PlannedMember> {
        let items = self.job.items;
        let mut order = Vec::from_iter(0..items.len());
        order.sort_by_key(|&index| (self.planned_members[index].role, position(&items[index])));
        hoist_directories(&mut order, items, |directory, item| {
            (directory.changes | item.changes).contains(Changes::NAME)
        });
        order.into_iter().map(|index| &self.planned_members[index]).collect()
    }
}

/// The facts about a whole save that the decision for each item needs.
struct MemberPlanner<'a> {
    zip: &'a Zip,
    job: &'a Job<'a>,
    /// The coders for members that inherit none.
    for_new: Graph,
    /// Where the first member of the old file starts.
    first_position: Option<u64>,
    /// Whether the archive has a `META-INF` directory.
    is_package: bool,
}

impl MemberPlanner<'_> {
    /// Whether the item's member was the first in the old file.
    fn was_first(&self, item: &Item) -> bool {
        let position = |origin: u32| self.zip.members.list[origin as usize].span.start;
        item.origin.is_some_and(|origin| Some(position(origin)) == self.first_position)
    }

    fn role(&self, item: &Item) -> PackageRole {
        let is_newly_named = item.changes.contains(Changes::NAME);
        match &item.path[..] {
            _ if item.kind != Kind::File => PackageRole::Ordinary,
            MIMETYPE if self.was_first(item) || (is_newly_named && self.is_package) => PackageRole::Mimetype,
            MANIFEST if is_newly_named => PackageRole::NewManifest,
            _ => PackageRole::Ordinary,
        }
    }

    /// Decides whether to copy or encode an item, and with which coders.
    fn action(&self, item: &Item, role: PackageRole) -> Result<MemberAction> {
        if !matches!(item.kind, Kind::File | Kind::Directory | Kind::Symlink) {
            return Err(Error::unsupported("a zip cannot hold this kind of file").about(Escaped(&item.path)));
        }
        let members = &self.zip.members;
        let origin = item.origin.map(|origin| origin as usize);
        let untouched = item.untouched_origin().map(|origin| origin as usize);
        let becomes_mimetype = role == PackageRole::Mimetype && item.changes.contains(Changes::NAME);
        let reason = match untouched {
            Some(_) if becomes_mimetype => "a mimetype is stored",
            Some(member)
                if self.job.recompress && item.kind != Kind::Directory && self.can_decode(member) =>
            {
                "recompress"
            }
            Some(member) => return Ok(MemberAction::Copy(member)),
            None if origin.is_some() => "changed data",
            None => "new data",
        };
        let inherited_method = origin.and_then(|origin| inherited_method::of_member(members, origin));
        let graph = match &inherited_method {
            _ if item.kind != Kind::File || item.size == 0 || role == PackageRole::Mimetype => {
                Graph::single(Coder::Copy)
            }
            Some(inherited_method) => self.job.method.graph_following(inherited_method)?,
            None => self.for_new.clone(),
        };
        let keeps_its_method = inherited_method.is_some() && untouched.is_none();
        Ok(MemberAction::Encode(Box::new(EncodeSettings {
            coder: graph.compressor().cloned().unwrap_or(Coder::Copy),
            cipher: self.cipher(item, role),
            may_store: !keeps_its_method && !self.job.method.options.names_a_coder(),
            reason,
        })))
    }

    /// Whether the member's method is known and the password is its own. Damage is no reason to say no:
    /// the save then fails, and names the file.
    fn can_decode(&self, member: usize) -> bool {
        let members = &self.zip.members;
        members.list[member].coding.is_known()
            && !members
                .try_password(member, &members.decoding)
                .is_err_and(|error| error.cause == Cause::Password)
    }

    /// The cipher for an item that is encoded. New bytes in an encrypted archive are always encrypted,
    /// even in place of plain ones.
    fn cipher(&self, item: &Item, role: PackageRole) -> Option<Cipher> {
        let own = item.origin.and_then(|origin| self.zip.members.list[origin as usize].coding.cipher);
        if item.kind == Kind::Directory || (role == PackageRole::Mimetype && own.is_none()) {
            return None;
        }
        let follows_archive = self.job.encrypt || item.untouched_origin().is_none();
        let inherited = if follows_archive { own.or(self.zip.cipher) } else { own };
        let usual = inherited.or(self.job.encrypt.then_some(Cipher::Traditional))?;
        Some(self.job.method.options.zip_cipher.map_or(usual, Cipher::from))
    }
}

impl Plan for ZipPlan<'_> {
    fn steps(&self) -> Vec<Step> {
        let mut copy = Step::copy(0, 0);
        let mut encoded = BTreeMap::<(String, &str), (u64, u64)>::new();
        for planned in &self.planned_members {
            match &planned.action {
                MemberAction::Copy(member) => {
                    let span = &self.zip.members.list[*member].span;
                    copy.blocks += 1;
                    copy.bytes += span.end - span.start;
                }
                MemberAction::Encode(_) if self.job.items[planned.item].kind == Kind::Directory => {}
                MemberAction::Encode(settings) => {
                    let cipher =
                        settings.cipher.map(|cipher| format!(" {}", cipher.coder(0))).unwrap_or_default();
                    let (blocks, bytes) =
                        encoded.entry((format!("{}{cipher}", settings.coder), settings.reason)).or_default();
                    *blocks += 1;
                    *bytes += self.job.items[planned.item].size;
                }
            }
        }
        let encoded = encoded.into_iter().map(|((method, reason), (blocks, bytes))| Step {
            action: Action::Encode,
            method,
            reason: reason.into(),
            blocks,
            bytes,
        });
        let mut steps = Vec::new();
        if copy.blocks > 0 {
            steps.push(copy);
        }
        steps.extend(encoded);
        steps
    }

    fn write(&self, output: &mut Output<'_>) -> Result<()> {
        write::write(self, output)
    }
}
