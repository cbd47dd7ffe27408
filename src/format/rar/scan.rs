//! Lists the members of all volumes, and joins the parts of those that are split.
//!
//! Damage loses the rest of its volume, and the scan goes on with the next. Nothing is ever joined across
//! such a gap: a split member ends where it begins, and a solid one behind it gets no packed bytes.

use std::ops::Range;

use super::header::FileHeader;
use super::volume::VolumeReader;
use crate::base::error::{Cause, Error, Result};
use crate::base::limits;
use crate::base::memory::try_reserve;
use crate::base::text::Escaped;
use crate::codec::rar::Method;
use crate::format::{Kind, OpenOptions};
use crate::source::Source;

/// What a scan has found.
pub struct Listing {
    /// One header for each member, with all its parts.
    pub files: Vec<FileHeader>,
    /// Where the last header or data ends, which may be past the end of the source.
    pub end: u64,
    /// The first reason why something is lost.
    pub defect: Option<Error>,
    /// Whether the last volume says that another follows.
    pub lacks_volume: bool,
    pub hides_names: bool,
}

/// A scan under way.
struct Scan<'a> {
    source: &'a Source,
    /// `None` if only the archive's extent is wanted, so that no password is asked for.
    open_options: Option<&'a OpenOptions>,
    listing: Listing,
    /// The member that goes on in the next volume.
    split: Option<FileHeader>,
    /// Whether compressed data has been lost since the last member that decodes alone.
    is_behind_gap: bool,
}

impl Listing {
    /// Scans the RAR whose signature is at `start`. Fails if not even its main header can be read.
    pub fn scan(source: &Source, start: u64, open_options: Option<&OpenOptions>) -> Result<Self> {
        let listing =
            Self { files: Vec::new(), end: start, defect: None, lacks_volume: false, hides_names: false };
        let mut scan = Scan { source, open_options, listing, split: None, is_behind_gap: false };
        for (number, range) in volume_ranges(source, start)?.into_iter().enumerate() {
            match scan.scan_volume(number as u64, range) {
                Ok(true) => {}
                Ok(false) => break,
                // An earlier volume has proven the password.
                Err(error) if error.is_damage() || (error.cause == Cause::Password && number > 0) => {
                    scan.note_gap(error)?;
                }
                Err(error) => return Err(error),
            }
        }
        if scan.listing.lacks_volume {
            scan.note_gap(Error::truncated("it goes on in another volume"))?;
        }
        Ok(scan.listing)
    }
}

/// Divides `source` where a file starts with a RAR volume. Other files are pieces of one that was cut up.
fn volume_ranges(source: &Source, start: u64) -> Result<Vec<Range<u64>>> {
    let (mut ranges, mut start) = (Vec::new(), start);
    for next in (1..).map_while(|volume| source.volume_start(volume)) {
        if next > start
            && VolumeReader::main_header(source, next)?.is_some_and(|main| main.is_volume != Some(false))
        {
            ranges.push(start..next);
            start = next;
        }
    }
    ranges.push(start..source.len());
    Ok(ranges)
}

impl Scan<'_> {
    /// Adds the members of the volume at `range`. Returns whether another may follow.
    fn scan_volume(&mut self, number: u64, range: Range<u64>) -> Result<bool> {
        self.listing.lacks_volume = false;
        let keys = self.open_options.map(|open_options| &open_options.cache.decoding().keys);
        let limit = range.end;
        let mut reader = VolumeReader::open(self.source, range, keys)?;
        self.listing.end = reader.position;
        self.listing.hides_names |= reader.main.hides_names;
        if reader.main.volume_number.is_some_and(|stated| stated != number) {
            self.note_gap(missing_earlier_volume())?;
        }
        while let Some(mut file) = reader.next_file()? {
            self.listing.end = reader.position;
            if let Some(open_options) = self.open_options {
                open_options.progress.check()?;
            }
            // RAR 1.5 has no such flag for each member.
            if file.member.method == Method::Rar15 {
                file.is_solid = reader.main.is_solid;
            }
            self.add_part(file)?;
        }
        self.listing.end = reader.position;
        let goes_on = self.split.is_some() || reader.has_next_volume == Some(true);
        // A volume with no sound main header has been taken for a piece of the one before it.
        if goes_on && self.has_file_starting_in(reader.position..limit) {
            self.note_gap(Error::damaged("a volume lacks its main header"))?;
            return Ok(true);
        }
        self.listing.lacks_volume = goes_on;
        Ok(goes_on || (reader.has_next_volume.is_none() && reader.main.is_volume != Some(false)))
    }

    /// Whether one of the files that the source is joined from starts in `range`.
    fn has_file_starting_in(&self, range: Range<u64>) -> bool {
        let mut starts = (1..).map_while(|volume| self.source.volume_start(volume));
        !range.is_empty() && starts.any(|start| range.contains(&start))
    }

    /// Takes in a file header, which may be one of several of its member.
    fn add_part(&mut self, part: FileHeader) -> Result<()> {
        let continues = |file: &mut FileHeader| part.is_split_before && file.entry.path == part.entry.path;
        let mut file = match self.split.take_if(continues) {
            Some(mut file) => {
                file.parts.extend(part.parts);
                file.member.packed_size += part.member.packed_size;
                file.member.size = part.member.size;
                file.member.checksum = part.member.checksum;
                file.has_size = part.has_size;
                file.is_whole = part.is_whole;
                file.is_split_after = part.is_split_after;
                file
            }
            None if part.is_split_before => return self.note_gap(missing_earlier_volume()),
            None => {
                if self.split.is_some() {
                    self.note_gap(missing_earlier_volume())?;
                }
                part
            }
        };
        if file.is_split_after {
            self.split = Some(file);
            return Ok(());
        }
        if !file.has_size && file.member.method == Method::Store && file.member.cipher.is_none() {
            file.member.size = file.member.packed_size;
            file.has_size = true;
        }
        self.add_member(file)
    }

    /// Lists a member, of which no more parts will come.
    fn add_member(&mut self, mut file: FileHeader) -> Result<()> {
        if !matches!(file.entry.kind, Kind::File | Kind::Symlink) {
            file.member.size = 0;
            file.member.packed_size = 0;
            file.parts.clear();
        } else if !file.has_size {
            let reason = format!("the size of {} is not recorded", Escaped(&file.entry.path));
            return self.note_gap(Error::unsupported(reason));
        }
        if file.is_compressed() {
            self.is_behind_gap &= file.is_solid;
            if self.is_behind_gap {
                file.is_solid = false;
                file.is_whole = false;
                file.member.packed_size = 0;
                file.parts.clear();
            }
        }
        let files = &mut self.listing.files;
        limits::check_entries(files.len() as u64 + 1)?;
        try_reserve("the list of the RAR's members", files, 1)?;
        files.push(file);
        Ok(())
    }

    /// Notes that something is lost at this place, and ends the member that was to go on.
    fn note_gap(&mut self, reason: Error) -> Result<()> {
        self.listing.defect.get_or_insert(reason);
        if let Some(mut file) = self.split.take() {
            file.is_whole = false;
            file.member.checksum = None;
            self.add_member(file)?;
        }
        self.is_behind_gap = true;
        Ok(())
    }
}

fn missing_earlier_volume() -> Error {
    Error::truncated("a volume is missing or out of order")
}
