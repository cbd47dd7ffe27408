//! Writes the new archive: the stub, the members, the central directory and the end records.
//!
//! Bytes that belong to no record stay where they were: before the first member, behind the member
//! that they follow, before the central directory, or behind the comment. Signatures over the whole
//! archive are left out.

use std::io::Write;
use std::ops::Range;

use super::alignment::{self, Alignment};
use super::central_directory::CentralDirectory;
use super::coding::{self, Coding};
use super::encode::{EncodedMember, MemberEncoder};
use super::header::{CentralDirectoryHeader, LocalFileHeader};
use super::metadata::HeaderPair;
use super::names::{self, NameCodec};
use super::padding::Padding;
use super::plan::{EncodeSettings, MemberAction, PackageRole, PlannedMember, ZipPlan};
use super::{Zip, attributes, extra, signatures};
use crate::base::error::Result;
use crate::format::charset::Detector;
use crate::format::{Job, Output};

/// How many members may be encoded ahead of one that takes long. Each holds up to 1 MiB of memory.
const MAX_ENCODED_AHEAD: usize = 32;

/// Carries out `plan`. Members are encoded on several threads, and written in order between the copied
/// ones.
pub fn write(plan: &ZipPlan<'_>, output: &mut Output<'_>) -> Result<()> {
    let ZipPlan { zip, job, .. } = plan;
    let members = &zip.members;
    let in_file_order = plan.in_file_order();
    let to_encode: Vec<(usize, &EncodeSettings)> = (in_file_order.iter())
        .filter_map(|planned| match &planned.action {
            MemberAction::Encode(settings) => Some((planned.item, &**settings)),
            MemberAction::Copy(_) => None,
        })
        .collect();
    let cores = job.method.cores_for(to_encode.iter().map(|(item, settings)| {
        let size = job.items[*item].size;
        (size, settings.coder.encoder_memory(size))
    }));
    let encoder = MemberEncoder { job, cores: &cores, keys: &members.decoding.keys };

    let mut writer = ZipWriter::start(zip, job, &in_file_order, output)?;
    let mut waiting = in_file_order.into_iter();
    let encode = |&(item, settings): &(usize, &EncodeSettings)| encoder.encode(item, settings);
    cores.map_in_order(
        &to_encode,
        MAX_ENCODED_AHEAD.max(2 * cores.count()),
        encode,
        |(_, settings), encoded| match writer.copy_up_to_encoded(&mut waiting)? {
            Some(planned) => writer.write_encoded(planned, settings, encoded, &encoder),
            None => Ok(()),
        },
    )?;
    writer.copy_up_to_encoded(&mut waiting)?;
    writer.finish(&plan.in_central_directory_order())
}

/// What the new central directory needs to know of a member that has been written.
#[derive(Clone)]
enum WrittenMember {
    /// The header is that of the old member with this index, but for the offset.
    Moved { member: usize, offset: u64 },
    /// The bytes of its new central directory header.
    Header(Box<[u8]>),
}

/// The state of a zip that is being written.
struct ZipWriter<'a, 'o> {
    zip: &'a Zip,
    job: &'a Job<'a>,
    output: &'a mut Output<'o>,
    /// The old archive's central directory.
    central_directory: CentralDirectory<'a>,
    /// The positions of what lies between the last member and the central directory, and is to stay there.
    gap: Range<u64>,
    alignment: Option<Alignment>,
    /// `None` on a disk that cannot share blocks.
    padding: Option<Padding>,
    /// Whether names in the code page need a Unicode path field to read the same after the save.
    declares_names: bool,
    /// Whether new members get an "xl" field, from which a streaming reader learns their type and mode.
    has_local_attributes: bool,
    /// For each item, its member once that is written.
    written: Vec<Option<WrittenMember>>,
}

impl<'a, 'o> ZipWriter<'a, 'o> {
    /// Copies the stub, and works out which of the old archive's conventions to keep.
    fn start(
        zip: &'a Zip,
        job: &'a Job<'a>,
        in_file_order: &[&PlannedMember],
        output: &'a mut Output<'o>,
    ) -> Result<Self> {
        let (members, central_directory) = (&zip.members, zip.eocd.central_directory.start);
        let first = members.list.iter().map(|member| member.span.start).min();
        output.copy(job.kept(0..first.unwrap_or(central_directory)))?;
        let last = members.list.iter().position(|member| member.span.end == central_directory);
        let gap =
            last.and_then(|last| members.end_of(last).ok()).unwrap_or(central_directory)..central_directory;
        let mut gap = signatures::without_signing_block(&members.source, gap)?;
        // A member that the central directory does not list, such as SOZip's index, belongs to the one
        // before it.
        if LocalFileHeader::read_if_there(&members.source, gap.start)?.is_some() {
            gap.start = gap.end;
        }
        Ok(Self {
            zip,
            job,
            padding: output
                .shared_block_size()
                .map(|size| Padding::new(size, members, job.items, in_file_order)),
            output,
            central_directory: zip.central_directory(),
            gap,
            alignment: Alignment::of(members, job.items)?,
            has_local_attributes: has_local_attributes(zip)?,
            // Whoever opens an export knows nothing of the mount's code page.
            declares_names: (job.is_export && zip.names.0.is_some()) || loses_charset(zip, job)?,
            written: vec![None; job.items.len()],
        })
    }

    /// The output's position as the archive counts it: if its offsets left the stub out, they still do.
    fn offset(&self) -> u64 {
        let uncounted = self.job.kept(0..self.zip.eocd.shift.max(0) as u64);
        self.output.position().saturating_sub(uncounted.end)
    }

    /// Copies members until it comes to one that is encoded, and returns that.
    fn copy_up_to_encoded<'t>(
        &mut self,
        planned_members: &mut impl Iterator<Item = &'t PlannedMember>,
    ) -> Result<Option<&'t PlannedMember>> {
        for planned in planned_members {
            let MemberAction::Copy(member) = planned.action else { return Ok(Some(planned)) };
            self.written[planned.item] = Some(self.copy(planned, member)?);
        }
        Ok(None)
    }

    /// Copies an old member's data. Its local header is written anew only if something in it changes.
    fn copy(&mut self, planned: &PlannedMember, member: usize) -> Result<WrittenMember> {
        let (item, offset) = (&self.job.items[planned.item], self.offset());
        let span = &self.zip.members.list[member].span;
        let mut rest = span.start..span.end.min(self.gap.start);
        let may_move = self.alignment.is_some() && self.zip.members.list[member].coding.is_plain();
        let position = self.output.position();
        let padding = self.padding.as_ref().filter(|padding| padding.starts_run(planned.item));
        let is_out_of_place = padding.is_some_and(|padding| !padding.is_in_place(span.start, position));
        let starts_run = padding.is_some();
        if item.changes.is_empty() && !may_move && !self.declares_names && !is_out_of_place {
            self.output.copy(rest)?;
            return Ok(WrittenMember::Moved { member, offset });
        }
        let (mut headers, old_local) = self.old_headers(member)?;
        self.apply_item(&mut headers, planned)?;
        headers.central.move_to(offset);
        // A damaged member is carried over as it is, under whatever the central directory calls it.
        if let Some(old) = old_local {
            self.align(&mut headers.local, planned, Some(&old));
            if starts_run {
                self.pad(&mut headers.local, planned, span.start + old.len(), position);
            }
            if headers.local != old {
                self.output.write_all(&headers.local.to_bytes()?)?;
                rest.start += old.len();
            }
        }
        self.output.copy(rest)?;
        Ok(WrittenMember::Header(encode_central_header(headers.central)?.into()))
    }

    /// Writes a member that has been encoded: its local header, and then its data.
    fn write_encoded(
        &mut self,
        planned: &PlannedMember,
        settings: &EncodeSettings,
        encoded: EncodedMember,
        encoder: &MemberEncoder<'_>,
    ) -> Result<()> {
        let item = &self.job.items[planned.item];
        let (mut headers, old_local) = match item.origin {
            Some(member) => self.old_headers(member as usize)?,
            None => (HeaderPair::new(), None),
        };
        if item.origin.is_none() && self.has_local_attributes {
            attributes::add_xl_field(&mut headers.local.0.extra);
        }
        for header in [&mut headers.central.common, &mut headers.local.0] {
            header.extra.remove_alignment();
            coding::set_coding(header, &encoded.coder, settings.cipher, encoded.crc)?;
        }
        headers.central.set_sizes_and_offset(item.size, encoded.compressed_size, self.offset());
        headers.local.set_sizes(item.size, encoded.compressed_size);
        self.apply_item(&mut headers, planned)?;
        self.align(&mut headers.local, planned, old_local.as_ref());
        if let Some(run) = self.padding.as_ref().and_then(|padding| padding.following_run(planned.item)) {
            self.pad(&mut headers.local, planned, run, self.output.position() + encoded.compressed_size);
        }
        self.output.write_all(&headers.local.to_bytes()?)?;
        self.written[planned.item] =
            Some(WrittenMember::Header(encode_central_header(headers.central)?.into()));
        encoder.write_data(planned.item, encoded, self.output)
    }

    /// The headers to start from, and the local one as it is stored, unless that is damaged.
    fn old_headers(&mut self, member: usize) -> Result<(HeaderPair, Option<LocalFileHeader>)> {
        let central = self.central_directory.header_at(self.zip.members.list[member].header_offset.into())?;
        let stored = match self.zip.members.local_header(member) {
            Err(error) if error.is_damage() => None,
            read => Some(read?.0),
        };
        let local = stored.clone().unwrap_or_else(|| LocalFileHeader(central.common.clone()));
        Ok((HeaderPair { central, local }, stored))
    }

    /// Brings the name and metadata in `headers` up to date with the item.
    fn apply_item(&self, headers: &mut HeaderPair, planned: &PlannedMember) -> Result<()> {
        let item = &self.job.items[planned.item];
        let is_encoded = matches!(planned.action, MemberAction::Encode(_));
        if is_encoded || !item.changes.is_empty() {
            headers.apply_item(self.zip, item, &self.job.method.options, is_encoded)?;
            if planned.role == PackageRole::Mimetype {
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
    fn align(&self, header: &mut LocalFileHeader, planned: &PlannedMember, old: Option<&LocalFileHeader>) {
        let Some(rule) = &self.alignment else { return };
        if planned.role == PackageRole::Mimetype || !Coding::of(&header.0).is_plain() {
            return;
        }
        let (item, position) = (&self.job.items[planned.item], self.output.position());
        let old = old.filter(|old| Coding::of(&old.0).is_plain());
        let old_start = item.origin.map(|origin| self.zip.members.list[origin as usize].span.start);
        let Some(wanted) = rule.for_member(&item.path, old.zip(old_start)) else { return };
        if old != Some(header) || !(position + header.len()).is_multiple_of(wanted) {
            alignment::pad(header, old, position, wanted);
        }
    }

    /// Pads a header as [`Padding::pad`] does, unless its own data has to stay where it is.
    fn pad(&self, header: &mut LocalFileHeader, planned: &PlannedMember, old: u64, new: u64) {
        let is_aligned = self.alignment.is_some() && Coding::of(&header.0).is_plain();
        if let Some(padding) = &self.padding
            && !is_aligned
            && planned.role != PackageRole::Mimetype
        {
            padding.pad(header, old, new);
        }
    }

    /// Writes the central directory in the order of `planned_members`, the end records, and what followed
    /// the old ones.
    fn finish(mut self, planned_members: &[&PlannedMember]) -> Result<()> {
        let Zip { members, eocd, .. } = self.zip;
        self.output.copy(self.job.kept(self.gap.clone()))?;
        let start = self.offset();
        for written in planned_members.iter().filter_map(|planned| self.written[planned.item].as_ref()) {
            match written {
                WrittenMember::Header(bytes) => self.output.write_all(bytes)?,
                WrittenMember::Moved { member, offset } => {
                    let mut header =
                        self.central_directory.header_at(members.list[*member].header_offset.into())?;
                    header.move_to(*offset);
                    self.output.write_all(&encode_central_header(header)?)?;
                }
            }
        }
        let mut comment = members.source.bytes(eocd.comment.start, eocd.comment.end - eocd.comment.start)?;
        if signatures::is_signature(&comment) {
            comment.clear();
        }
        let records =
            eocd.to_bytes(&members.source, start..self.offset(), planned_members.len() as u64, &comment)?;
        self.output.write_all(&records)?;
        self.output.copy(self.job.kept(eocd.comment.end..members.source.len()))
    }
}

/// Encodes a header for the new central directory. That is not signed, so a certificate is dropped.
fn encode_central_header(mut header: CentralDirectoryHeader) -> Result<Vec<u8>> {
    if header.common.extra.get(extra::CENTRAL_DIRECTORY_CERTIFICATE).is_some() {
        header.common.extra.remove(extra::CENTRAL_DIRECTORY_CERTIFICATE);
    }
    header.to_bytes()
}

/// Whether the archive's writer repeats attributes in local headers, going by the last member.
///
/// The first may be a `mimetype`, which has no extra field.
fn has_local_attributes(zip: &Zip) -> Result<bool> {
    let Some(last) = zip.members.list.last() else { return Ok(false) };
    let header = LocalFileHeader::read_if_there(&zip.members.source, last.span.start)?;
    Ok(header.is_some_and(|header| header.0.extra.get(extra::LOCAL_ATTRIBUTES).is_some()))
}

/// Whether the code page can be detected now, but not from the names that the save leaves.
fn loses_charset(zip: &Zip, job: &Job<'_>) -> Result<bool> {
    if zip.names.0.is_none() {
        return Ok(false);
    }
    let (mut central_directory, mut before, mut after) =
        (zip.central_directory(), Detector::default(), Detector::default());
    while let Some(header) = central_directory.next_header()? {
        if names::is_legacy(&header.common) {
            before.feed(&header.common.name);
        }
    }
    if before.guess() != zip.names.0 {
        return Ok(false);
    }
    let mut remaining = Vec::new();
    for item in job.items.iter().filter(|item| !item.path.is_ascii()) {
        let mut headers = HeaderPair::new();
        if let Some(origin) = item.origin {
            headers.central =
                central_directory.header_at(zip.members.list[origin as usize].header_offset.into())?;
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
    let next = NameCodec(after.guess());
    Ok(remaining.iter().any(|header| next.decoded(header) != zip.names.decoded(header)))
}
