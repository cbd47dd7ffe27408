//! Writes the new archive: the stub, the members, the central directory and the end records.
//!
//! Bytes that belong to no record stay where they were: before the first member, behind the member
//! that they follow, before the directory, or behind the comment. Signatures over the whole
//! archive are left out.

use std::io::Write;
use std::ops::Range;

use super::alignment::{self, Alignment};
use super::coding::{self, Coding};
use super::directory::CentralDirectory;
use super::encode::{Encoded, Encoder};
use super::header::{CentralHeader, LocalHeader};
use super::label::Headers;
use super::names::{self, Names};
use super::plan::{Recipe, Role, Task, Work, ZipPlan};
use super::{Zip, attributes, extra, signatures};
use crate::base::error::Result;
use crate::format::charset::Detector;
use crate::format::{Job, Output};

/// How many members may be encoded ahead of one that takes long. Each holds up to 1 MiB of memory.
const LEAD: usize = 32;

pub fn write(plan: &ZipPlan<'_>, output: &mut Output<'_>) -> Result<()> {
    let ZipPlan { zip, job, .. } = plan;
    let members = &zip.members;
    let in_file_order = plan.in_file_order();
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
    writer.finish(&plan.in_directory_order())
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
    directory: CentralDirectory<'a>,
    /// The positions of what lies between the last member and the directory, and is to stay there.
    gap: Range<u64>,
    alignment: Option<Alignment>,
    /// Whether names in the code page need a Unicode path field to read the same after the save.
    declares_names: bool,
    /// Whether new members get an "xl" field, from which a streaming reader learns their type and mode.
    has_local_attributes: bool,
    /// For each item.
    written: Vec<Option<Written>>,
}

impl<'a, 'o> Writer<'a, 'o> {
    fn start(zip: &'a Zip, job: &'a Job<'a>, output: &'a mut Output<'o>) -> Result<Self> {
        let (members, directory) = (&zip.members, zip.end.directory.start);
        output.copy(0..members.list.iter().map(|member| member.span.start).min().unwrap_or(directory))?;
        let last = members.list.iter().position(|member| member.span.end == directory);
        let gap = last.and_then(|last| members.end_of(last).ok()).unwrap_or(directory)..directory;
        let mut gap = signatures::without_signing_block(&members.source, gap)?;
        // A member that the directory does not list, such as SOZip's index, belongs to the one before it.
        if LocalHeader::read_if_there(&members.source, gap.start)?.is_some() {
            gap.start = gap.end;
        }
        Ok(Self {
            zip,
            job,
            output,
            directory: zip.directory(),
            gap,
            alignment: Alignment::of(members, job.items)?,
            has_local_attributes: has_local_attributes(zip)?,
            declares_names: loses_charset(zip, job)?,
            written: vec![None; job.items.len()],
        })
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
        let may_move = self.alignment.is_some() && self.zip.members.list[member].coding.is_plain();
        if item.changes.is_empty() && !may_move && !self.declares_names {
            self.output.copy(rest)?;
            return Ok(Written::Moved { member, offset });
        }
        let (mut headers, old_local) = self.old_headers(member)?;
        self.label(&mut headers, task)?;
        headers.central.move_to(offset);
        // A damaged member is carried over as it is, under whatever the directory calls it.
        if let Some(old) = old_local {
            self.align(&mut headers.local, task, Some(&old));
            if headers.local != old {
                self.output.write_all(&headers.local.to_bytes()?)?;
                rest.start += old.len();
            }
        }
        self.output.copy(rest)?;
        Ok(Written::Header(directory_record(headers.central)?.into()))
    }

    fn add(&mut self, task: &Task, recipe: &Recipe, encoded: Encoded, encoder: &Encoder<'_>) -> Result<()> {
        let item = &self.job.items[task.item];
        let (mut headers, old_local) = match item.origin {
            Some(member) => self.old_headers(member as usize)?,
            None => (Headers::new(), None),
        };
        if item.origin.is_none() && self.has_local_attributes {
            attributes::add_local_copy(&mut headers.local.0.extra);
        }
        for header in [&mut headers.central.common, &mut headers.local.0] {
            header.extra.remove_alignment();
            coding::record(header, &encoded.coder, recipe.cipher, encoded.crc)?;
        }
        headers.central.place(item.size, encoded.packed, self.offset());
        headers.local.set_sizes(item.size, encoded.packed);
        self.label(&mut headers, task)?;
        self.align(&mut headers.local, task, old_local.as_ref());
        self.output.write_all(&headers.local.to_bytes()?)?;
        self.written[task.item] = Some(Written::Header(directory_record(headers.central)?.into()));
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
        let is_encoded = matches!(task.work, Work::Encode(_));
        if is_encoded || !item.changes.is_empty() {
            headers.label(self.zip, item, &self.job.method.options, is_encoded)?;
            if task.role == Role::Mimetype {
                headers.local.0.extra.keep_only_coding();
                headers.central.common.extra.keep_only_coding();
            }
        }
        if self.declares_names {
            self.zip.names.declare(&mut headers.central.common);
            self.zip.names.declare(&mut headers.local.0);
        }
        Ok(())
    }

    /// Pads the header that is written next, if its member is stored and the archive aligns those.
    fn align(&self, header: &mut LocalHeader, task: &Task, old: Option<&LocalHeader>) {
        let Some(rule) = &self.alignment else { return };
        if task.role == Role::Mimetype || !Coding::of(&header.0).is_plain() {
            return;
        }
        let (item, position) = (&self.job.items[task.item], self.output.position());
        let old = old.filter(|old| Coding::of(&old.0).is_plain());
        let old_start = item.origin.map(|origin| self.zip.members.list[origin as usize].span.start);
        let Some(wanted) = rule.for_member(&item.path, old.zip(old_start)) else { return };
        if old != Some(header) || !(position + header.len()).is_multiple_of(wanted) {
            alignment::pad(header, old, position, wanted);
        }
    }

    fn finish(mut self, tasks: &[&Task]) -> Result<()> {
        let Zip { members, end, .. } = self.zip;
        self.output.copy(self.gap.clone())?;
        let start = self.offset();
        for written in tasks.iter().filter_map(|task| self.written[task.item].as_ref()) {
            match written {
                Written::Header(bytes) => self.output.write_all(bytes)?,
                Written::Moved { member, offset } => {
                    let mut header = self.directory.header_at(members.list[*member].record.into())?;
                    header.move_to(*offset);
                    self.output.write_all(&directory_record(header)?)?;
                }
            }
        }
        let mut comment = members.source.bytes(end.comment.start, end.comment.end - end.comment.start)?;
        if signatures::is_signature(&comment) {
            comment.clear();
        }
        let records = end.to_bytes(&members.source, start..self.offset(), tasks.len() as u64, &comment)?;
        self.output.write_all(&records)?;
        self.output.copy(end.comment.end..members.source.len())
    }
}

/// A header for the new directory, which is not signed.
fn directory_record(mut header: CentralHeader) -> Result<Vec<u8>> {
    if header.common.extra.get(extra::DIRECTORY_CERTIFICATE).is_some() {
        header.common.extra.remove(extra::DIRECTORY_CERTIFICATE);
    }
    header.to_bytes()
}

/// Whether the archive's writer repeats attributes in local headers, going by the last member.
///
/// The first may be a `mimetype`, which has no extra field.
fn has_local_attributes(zip: &Zip) -> Result<bool> {
    let Some(last) = zip.members.list.last() else { return Ok(false) };
    let header = LocalHeader::read_if_there(&zip.members.source, last.span.start)?;
    Ok(header.is_some_and(|header| header.0.extra.get(extra::LOCAL_ATTRIBUTES).is_some()))
}

/// Whether the code page can be detected now, but not from the names that the save leaves.
fn loses_charset(zip: &Zip, job: &Job<'_>) -> Result<bool> {
    if zip.names.0.is_none() {
        return Ok(false);
    }
    let (mut directory, mut before, mut after) = (zip.directory(), Detector::default(), Detector::default());
    while let Some(header) = directory.next_header()? {
        if names::is_legacy(&header.common) {
            before.feed(&header.common.name);
        }
    }
    if before.guess() != zip.names.0 {
        return Ok(false);
    }
    let mut remaining = Vec::new();
    for item in job.items.iter().filter(|item| !item.path.is_ascii()) {
        let mut headers = Headers::new();
        if let Some(origin) = item.origin {
            headers.central = directory.header_at(zip.members.list[origin as usize].record.into())?;
        }
        headers.set_name_and_mode(zip, item, &job.method.options)?;
        let header = headers.central.common;
        if names::is_legacy(&header) {
            after.feed(&header.name);
        }
        if names::depends_on_charset(&header) {
            remaining.push(header);
        }
    }
    let next = Names(after.guess());
    Ok(remaining.iter().any(|header| next.decoded(header) != zip.names.decoded(header)))
}
