//! Writes the new archive: the stub, the members, the central directory and the end records.
//!
//! Bytes that belong to no record stay where they were: before the first member, behind the member
//! that they follow, before the directory, or behind the comment.

use std::io::Write;
use std::ops::Range;

use super::Zip;
use super::coding;
use super::directory::Directory;
use super::encode::{Encoded, Encoder};
use super::header::LocalHeader;
use super::label::Headers;
use super::plan::{Recipe, Role, Task, Work, ZipPlan};
use crate::base::error::Result;
use crate::format::{Job, Output};

/// How many members may be encoded ahead of one that takes long. Each holds up to 1 MiB of memory.
const LEAD: usize = 32;

pub fn write(plan: &ZipPlan<'_>, output: &mut Output<'_>) -> Result<()> {
    let ZipPlan { zip, job, tasks } = plan;
    let members = &zip.members;
    let origin = |task: &Task| job.items[task.item].origin.map(|origin| &members.list[origin as usize]);
    let mut in_file_order: Vec<&Task> = tasks.iter().collect();
    in_file_order.sort_by_key(|task| (task.role, origin(task).map_or(u64::MAX, |member| member.span.start)));
    let to_encode: Vec<(usize, &Recipe)> = (in_file_order.iter())
        .filter_map(|task| match &task.work {
            Work::Encode(recipe) => Some((task.item, &**recipe)),
            Work::Copy(_) => None,
        })
        .collect();
    let cores = job.method.cores_for(to_encode.iter().map(|(item, recipe)| {
        let size = job.items[*item].size;
        (size, recipe.coder.encoder_memory(size))
    }));
    let encoder = Encoder { job, cores: &cores, keys: &members.decoding.keys };

    let mut writer = Writer::start(zip, job, output)?;
    let mut waiting = in_file_order.into_iter();
    let encode = |&(item, recipe): &(usize, &Recipe)| encoder.encode(item, recipe);
    cores.map_in_order(
        &to_encode,
        LEAD.max(2 * cores.count()),
        encode,
        |(_, recipe), encoded| match writer.copy_up_to_encoded(&mut waiting)? {
            Some(task) => writer.add(task, recipe, encoded, &encoder),
            None => Ok(()),
        },
    )?;
    writer.copy_up_to_encoded(&mut waiting)?;
    writer.finish(tasks)
}

/// What the new directory needs to know of a member that has been written.
#[derive(Clone)]
enum Written {
    /// The header is that of this old member, but for the offset.
    Moved {
        member: usize,
        offset: u64,
    },
    Header(Box<[u8]>),
}

struct Writer<'a, 'o> {
    zip: &'a Zip,
    job: &'a Job<'a>,
    output: &'a mut Output<'o>,
    directory: Directory<'a>,
    /// The positions of what lies between the last member and the directory, such as an APK's signatures.
    gap: Range<u64>,
    /// For each item.
    written: Vec<Option<Written>>,
}

impl<'a, 'o> Writer<'a, 'o> {
    fn start(zip: &'a Zip, job: &'a Job<'a>, output: &'a mut Output<'o>) -> Result<Self> {
        let (members, directory) = (&zip.members, zip.end.directory.start);
        output.copy(0..members.list.iter().map(|member| member.span.start).min().unwrap_or(directory))?;
        let last = members.list.iter().position(|member| member.span.end == directory);
        let gap = last.and_then(|last| members.end_of(last).ok()).unwrap_or(directory)..directory;
        Ok(Self { zip, job, output, directory: zip.directory(), gap, written: vec![None; job.items.len()] })
    }

    /// The position as the archive counts it: if its offsets left the stub out, they still do.
    fn offset(&self) -> u64 {
        self.output.position().saturating_sub(self.zip.end.shift.max(0) as u64)
    }

    /// Copies members until it comes to one that is encoded, and returns that.
    fn copy_up_to_encoded<'t>(
        &mut self,
        tasks: &mut impl Iterator<Item = &'t Task>,
    ) -> Result<Option<&'t Task>> {
        for task in tasks {
            let Work::Copy(member) = task.work else { return Ok(Some(task)) };
            self.written[task.item] = Some(self.copy(task, member)?);
        }
        Ok(None)
    }

    fn copy(&mut self, task: &Task, member: usize) -> Result<Written> {
        let (item, offset) = (&self.job.items[task.item], self.offset());
        let span = &self.zip.members.list[member].span;
        let mut rest = span.start..span.end.min(self.gap.start);
        if item.changes.is_empty() {
            self.output.copy(rest)?;
            return Ok(Written::Moved { member, offset });
        }
        let (mut headers, old_local) = self.old_headers(member)?;
        self.label(&mut headers, task)?;
        headers.central.move_to(offset);
        // A damaged member is carried over as it is, under whatever the directory calls it.
        if let Some(old) = old_local.filter(|old| *old != headers.local) {
            headers.local.0.extra.remove_alignment();
            self.output.write_all(&headers.local.to_bytes()?)?;
            rest.start += old.len();
        }
        self.output.copy(rest)?;
        Ok(Written::Header(headers.central.to_bytes()?.into()))
    }

    fn add(&mut self, task: &Task, recipe: &Recipe, encoded: Encoded, encoder: &Encoder<'_>) -> Result<()> {
        let item = &self.job.items[task.item];
        let mut headers = match item.origin {
            Some(member) => self.old_headers(member as usize)?.0,
            None => Headers::new(),
        };
        for header in [&mut headers.central.common, &mut headers.local.0] {
            header.extra.remove_alignment();
            coding::record(header, &encoded.coder, recipe.cipher, encoded.crc)?;
        }
        headers.central.place(item.size, encoded.packed, self.offset());
        headers.local.set_sizes(item.size, encoded.packed);
        self.label(&mut headers, task)?;
        self.output.write_all(&headers.local.to_bytes()?)?;
        self.written[task.item] = Some(Written::Header(headers.central.to_bytes()?.into()));
        encoder.deliver(task.item, encoded, self.output)
    }

    /// The headers to start from, and the local one as it is stored, unless that is damaged.
    fn old_headers(&mut self, member: usize) -> Result<(Headers, Option<LocalHeader>)> {
        let central = self.directory.header_at(self.zip.members.list[member].record.into())?;
        let stored = match self.zip.members.local_header(member) {
            Err(error) if error.is_damage() => None,
            read => Some(read?.0),
        };
        let local = stored.clone().unwrap_or_else(|| LocalHeader(central.common.clone()));
        Ok((Headers { central, local }, stored))
    }

    fn label(&self, headers: &mut Headers, task: &Task) -> Result<()> {
        let item = &self.job.items[task.item];
        headers.label(self.zip, item, &self.job.method.options, matches!(task.work, Work::Encode(_)))?;
        if task.role == Role::Mimetype {
            headers.local.0.extra.keep_only_coding();
            headers.central.common.extra.keep_only_coding();
        }
        Ok(())
    }

    fn finish(mut self, tasks: &[Task]) -> Result<()> {
        let Zip { members, end, directory_tail, .. } = self.zip;
        self.output.copy(self.gap.clone())?;
        let start = self.offset();
        for written in tasks.iter().filter_map(|task| self.written[task.item].as_ref()) {
            match written {
                Written::Header(bytes) => self.output.write_all(bytes)?,
                Written::Moved { member, offset } => {
                    let mut header = self.directory.header_at(members.list[*member].record.into())?;
                    header.move_to(*offset);
                    self.output.write_all(&header.to_bytes()?)?;
                }
            }
        }
        // With no header before it, a signature would not be taken for a directory.
        if !tasks.is_empty() {
            self.output.copy(directory_tail.clone())?;
        }
        self.output.write_all(&end.to_bytes(&members.source, start..self.offset(), tasks.len() as u64)?)?;
        self.output.copy(end.comment.start..members.source.len())
    }
}
