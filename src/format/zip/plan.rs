//! Decides for each item whether its member is copied or encoded, and where it goes.
//!
//! Members keep their order in the file and in the directory, which need not be the same. Only
//! what EPUB, OpenDocument and JAR want at the front is put there, and a directory goes in front of
//! what an edit has put into it.

use std::collections::BTreeMap;

use super::coding::Cipher;
use super::{Zip, inherited_method, write};
use crate::base::error::{Cause, Error, Result};
use crate::base::text::Escaped;
use crate::codec::Coder;
use crate::format::order::hoist_directories;
use crate::format::{Action, Changes, Item, Job, Kind, Output, Plan, Step};
use crate::graph::Graph;

/// Must be the first member, stored, in the clear and with no extra field, to be at a fixed offset.
const MIMETYPE: &[u8] = b"mimetype";
/// All three kinds of package have this directory.
const META_INF: &[u8] = b"META-INF/";
/// Java looks for it only at the front when it reads a JAR as a stream.
const MANIFEST: &[u8] = b"META-INF/MANIFEST.MF";

pub struct ZipPlan<'a> {
    pub zip: &'a Zip,
    pub job: &'a Job<'a>,
    /// One for each item.
    pub tasks: Vec<Task>,
}

pub struct Task {
    pub item: usize,
    pub role: Role,
    pub work: Work,
}

/// In the order in which they come.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Mimetype,
    NewManifest,
    Ordinary,
}

pub enum Work {
    /// The packed bytes of this old member.
    Copy(usize),
    Encode(Box<Recipe>),
}

pub struct Recipe {
    pub coder: Coder,
    pub cipher: Option<Cipher>,
    /// Whether to store the data instead if the coder does not shrink it.
    pub may_store: bool,
    reason: &'static str,
}

impl<'a> ZipPlan<'a> {
    pub fn new(zip: &'a Zip, job: &'a Job<'a>) -> Result<Self> {
        let planner = Planner {
            zip,
            job,
            for_new: job.method.graph_for_new(None)?,
            first_position: zip.members.list.iter().map(|member| member.span.start).min(),
            is_package: job.items.iter().any(|item| item.path.starts_with(META_INF)),
        };
        let tasks = job.items.iter().enumerate().map(|(index, item)| {
            let role = planner.role(item);
            Ok(Task { item: index, role, work: planner.work(item, role)? })
        });
        Ok(Self { zip, job, tasks: tasks.collect::<Result<_>>()? })
    }

    /// The tasks in the order of the new central directory.
    pub fn in_directory_order(&self) -> Vec<&Task> {
        self.arranged(|_| 0)
    }

    /// The tasks in the order of the members in the new file.
    pub fn in_file_order(&self) -> Vec<&Task> {
        let members = &self.zip.members.list;
        self.arranged(|item| item.origin.map_or(u64::MAX, |origin| members[origin as usize].span.start))
    }

    fn arranged(&self, position: impl Fn(&Item) -> u64) -> Vec<&Task> {
        let items = self.job.items;
        let mut order = Vec::from_iter(0..items.len());
        order.sort_by_key(|&index| (self.tasks[index].role, position(&items[index])));
        hoist_directories(&mut order, items, |directory, item| {
            (directory.changes | item.changes).contains(Changes::NAME)
        });
        order.into_iter().map(|index| &self.tasks[index]).collect()
    }
}

struct Planner<'a> {
    zip: &'a Zip,
    job: &'a Job<'a>,
    for_new: Graph,
    first_position: Option<u64>,
    is_package: bool,
}

impl Planner<'_> {
    fn was_first(&self, item: &Item) -> bool {
        let position = |origin: u32| self.zip.members.list[origin as usize].span.start;
        item.origin.is_some_and(|origin| Some(position(origin)) == self.first_position)
    }

    fn role(&self, item: &Item) -> Role {
        let is_newly_named = item.changes.contains(Changes::NAME);
        match &item.path[..] {
            _ if item.kind != Kind::File => Role::Ordinary,
            MIMETYPE if self.was_first(item) || (is_newly_named && self.is_package) => Role::Mimetype,
            MANIFEST if is_newly_named => Role::NewManifest,
            _ => Role::Ordinary,
        }
    }

    fn work(&self, item: &Item, role: Role) -> Result<Work> {
        if !matches!(item.kind, Kind::File | Kind::Directory | Kind::Symlink) {
            return Err(Error::unsupported("a zip cannot hold this kind of file").about(Escaped(&item.path)));
        }
        let members = &self.zip.members;
        let origin = item.origin.map(|origin| origin as usize);
        let untouched = item.untouched_origin().map(|origin| origin as usize);
        let becomes_mimetype = role == Role::Mimetype && item.changes.contains(Changes::NAME);
        let reason = match untouched {
            Some(_) if becomes_mimetype => "a mimetype is stored",
            Some(member)
                if self.job.recompress && item.kind != Kind::Directory && self.can_decode(member) =>
            {
                "recompress"
            }
            Some(member) => return Ok(Work::Copy(member)),
            None if origin.is_some() => "changed data",
            None => "new data",
        };
        let inherited_method = origin.and_then(|origin| inherited_method::of_member(members, origin));
        let graph = match &inherited_method {
            _ if item.kind != Kind::File || item.size == 0 || role == Role::Mimetype => {
                Graph::single(Coder::Copy)
            }
            Some(inherited_method) => self.job.method.graph_following(inherited_method)?,
            None => self.for_new.clone(),
        };
        let keeps_its_method = inherited_method.is_some() && untouched.is_none();
        Ok(Work::Encode(Box::new(Recipe {
            coder: graph.compressor().cloned().unwrap_or(Coder::Copy),
            cipher: self.cipher(item, role),
            may_store: !keeps_its_method && !self.job.method.options.names_a_coder(),
            reason,
        })))
    }

    /// Damage is no reason to say no: the save then fails, and names the file.
    fn can_decode(&self, member: usize) -> bool {
        let members = &self.zip.members;
        members.list[member].coding.is_known()
            && !members
                .try_password(member, &members.decoding)
                .is_err_and(|error| error.cause == Cause::Password)
    }

    /// New bytes in an encrypted archive are always encrypted, even in place of plain ones.
    fn cipher(&self, item: &Item, role: Role) -> Option<Cipher> {
        let own = item.origin.and_then(|origin| self.zip.members.list[origin as usize].coding.cipher);
        if item.kind == Kind::Directory || (role == Role::Mimetype && own.is_none()) {
            return None;
        }
        let inherited =
            own.or(self.zip.cipher.filter(|_| self.job.encrypt || item.untouched_origin().is_none()));
        let usual = inherited.or(self.job.encrypt.then_some(Cipher::Traditional))?;
        Some(self.job.method.options.zip_cipher.map_or(usual, Cipher::from))
    }
}

impl Plan for ZipPlan<'_> {
    fn steps(&self) -> Vec<Step> {
        let mut copy = Step::copy(0, 0);
        let mut encoded = BTreeMap::<(String, &str), (u64, u64)>::new();
        for task in &self.tasks {
            match &task.work {
                Work::Copy(member) => {
                    let span = &self.zip.members.list[*member].span;
                    (copy.blocks, copy.bytes) = (copy.blocks + 1, copy.bytes + (span.end - span.start));
                }
                Work::Encode(_) if self.job.items[task.item].kind == Kind::Directory => {}
                Work::Encode(recipe) => {
                    let cipher =
                        recipe.cipher.map(|cipher| format!(" {}", cipher.coder(0))).unwrap_or_default();
                    let (blocks, bytes) =
                        encoded.entry((format!("{}{cipher}", recipe.coder), recipe.reason)).or_default();
                    (*blocks, *bytes) = (*blocks + 1, *bytes + self.job.items[task.item].size);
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
        (copy.blocks > 0).then_some(copy).into_iter().chain(encoded).collect()
    }

    fn write(&self, output: &mut Output<'_>) -> Result<()> {
        write::write(self, output)
    }
}
