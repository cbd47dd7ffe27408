//! Finds the volumes of a RAR, each of which is an archive with headers of its own.
//!
//! The main header says that a file is a volume, but not how many there are: that only the last one tells,
//! and perhaps only with the password. So all with consecutive names are joined, and the scan stops in time.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use super::rar_names::RarNames;
use super::siblings::AnyCase;
use super::{NamedVolume, Siblings, Volumes, may_have_stub, missing_error};
use crate::base::error::Result;
use crate::format::rar::{self, MainHeader};
use crate::source::Source;

/// How far behind the last volume to look for one that proves a gap.
const MAX_GAP: usize = 8;

/// The set of `named`, which is called `name`. `None` if it is no volume of a RAR, or has no name of one.
pub fn find(siblings: &dyn Siblings, name: &[u8], named: &Source) -> Result<Option<Volumes>> {
    let Some(main) =
        rar::main_header(named, may_have_stub(name))?.filter(|main| main.is_volume != Some(false))
    else {
        return Ok(None);
    };
    let lookup = AnyCase::new(siblings);
    let readings = readings(name, &main);
    let locate = |(names, own): &(RarNames, usize), volume: usize| {
        if volume == *own {
            return Some(OsString::from_vec(name.into()));
        }
        names.spellings(volume).iter().find_map(|spelling| lookup.find(spelling.as_bytes()))
    };
    let has_other = |reading: &&(RarNames, usize)| locate(reading, usize::from(reading.1 == 0)).is_some();
    let reading = match (readings.iter().find(has_other), readings.first()) {
        (Some(reading), _) => reading,
        // Without the password, only another volume suggests that this is one.
        (None, Some(likeliest)) if main.is_volume.is_some() || likeliest.1 == 0 => likeliest,
        _ => return Ok(None),
    };
    let (names, own) = reading;
    let found: Vec<OsString> = (0..).map_while(|volume| locate(reading, volume)).collect();
    let next = names.name(found.len());
    if *own >= found.len() || (1..=MAX_GAP).any(|beyond| locate(reading, found.len() + beyond).is_some()) {
        return Err(missing_error(&next));
    }
    let is_split = main.is_volume.is_some() || found.len() > 1;
    let source = if found.len() > 1 { siblings.join(found)? } else { named.clone() };
    let named_volume = source.volume_start(*own).map(|start| NamedVolume { start, source: named.clone() });
    Ok(Some(Volumes {
        source,
        file_name: names.whole_name(),
        is_split,
        next_missing: Some(next),
        named_volume,
    }))
}

/// The ways to take `name` for that of a volume, each with its index in that set. The likeliest comes first.
fn readings(name: &[u8], main: &MainHeader) -> Vec<(RarNames, usize)> {
    let (lettered, numbered) = (RarNames::lettered(name).into_iter(), RarNames::numbered(name).into_iter());
    let mut readings: Vec<_> = if main.has_old_names {
        lettered.chain(numbered).collect()
    } else {
        numbered.chain(lettered).collect()
    };
    // A number in the name of a volume that does not know its own may be that of a backup, or a year.
    readings.retain(|(names, own)| match main.volume_number {
        Some(number) => *own as u64 == number,
        None => names.is_customary() || (main.is_volume.is_some() && !main.has_old_names),
    });
    readings
}
