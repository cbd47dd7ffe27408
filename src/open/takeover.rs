//! Takes over the options of the mount that left a journal, so that its edits are saved as they would have been.

use super::Options;
use crate::base::error::Result;
use crate::base::text::{Escaped, shown};
use crate::format::Archive;
use crate::journal::{Encryption, SaveSettings, WaitingJournal};
use crate::method::{Container, Method, Options as Switches, ZipCipher, options_to_keep};
use crate::save::settings::{check_readable, fits_zip_aes};

/// The settings of a mount: its own `options`, and where those are silent, what the `waiting` journal has.
pub fn settings(
    options: &Options,
    archive: &Archive,
    waiting: Option<&WaitingJournal>,
) -> Result<SaveSettings> {
    let given = SaveSettings {
        method: options.method.clone(),
        recompress: options.recompress,
        encryption: Encryption { is_on: options.encrypt, zip_cipher: None },
    };
    let Some(waiting) = waiting else { return Ok(given) };
    if waiting.is_encrypted() {
        // The journal has a password already, so it must not be asked for as a new one.
        options.keys.password()?;
    }
    let container = archive.kind.methods().unwrap_or(Container::Tar);
    let Some(remembered) = waiting.settings() else {
        let is_on = waiting.is_for_encrypted_archive();
        let mut settings = given;
        if is_on {
            settings.encryption.is_on = true;
            settings.method.extend(cautious_option(options, archive, container)?.map(String::from));
        }
        return Ok(settings);
    };

    let is_valid = |list: &[String]| {
        let method = Method::new(list, container, archive.reader.dominant_method());
        method.and_then(|method| check_readable(&method, options.memory_limit)).is_ok()
    };
    let kept = options_to_keep(&remembered.method, &given.method, is_valid);
    let settings = SaveSettings {
        method: [&kept[..], &given.method].concat(),
        recompress: given.recompress || remembered.recompress,
        encryption: Encryption {
            is_on: options.encrypt || remembered.encryption.is_on,
            ..remembered.encryption
        },
    };
    report(options, archive, kept, &settings);
    Ok(settings)
}

/// Says which of the `settings` come from the journal. `taken` are the method options among them.
fn report(options: &Options, archive: &Archive, mut taken: Vec<String>, settings: &SaveSettings) {
    if !archive.reader.is_encrypted() {
        if settings.encryption.is_on && !options.encrypt {
            taken.push("encrypt".into());
        }
        let names_cipher = Switches::parse(&settings.method, Container::Zip)
            .is_ok_and(|switches| switches.zip_cipher.is_some());
        if let (Some(cipher), false) = (settings.encryption.zip_cipher, names_cipher) {
            taken.push(format!("mem={}", cipher.name()));
        }
    }
    if settings.recompress && !options.recompress {
        taken.push("recompress".into());
    }
    if !taken.is_empty() {
        let list = taken.join(",");
        log::warn!(
            "{}: taking over {} from the mount that made the unsaved edits",
            shown(&options.archive),
            Escaped(list.as_bytes())
        );
    }
}

/// The option to add for an encrypted journal from a release that recorded none.
///
/// An encrypted archive keeps its own cipher and header, with a warning if the first mount may have asked for
/// better ones. Any other gets the best.
fn cautious_option(
    options: &Options,
    archive: &Archive,
    container: Container,
) -> Result<Option<&'static str>> {
    // Options that are wrong get their error later.
    let Ok(given) = Switches::parse(&options.method, container) else { return Ok(None) };
    let reader = &archive.reader;
    let (best, is_at_best) = match container {
        Container::Zip if given.zip_cipher.is_none() && fits_zip_aes(&options.keys.password()?) => {
            ("mem=AES256", !reader.zip_ciphers().contains(&ZipCipher::ZipCrypto))
        }
        Container::SevenZ if given.encrypt_header.is_none() => ("mhe=on", reader.hides_names()),
        _ => return Ok(None),
    };
    let unknown = "its journal does not record how the edits were to be encrypted";
    let archive = shown(&options.archive);
    if !reader.is_encrypted() {
        log::warn!("{archive}: {unknown}, so they are saved with {best}");
        return Ok(Some(best));
    }
    if !is_at_best {
        log::warn!(
            "{archive}: {unknown}, so they are saved like its other files; if the first mount had {best}, give that again"
        );
    }
    Ok(None)
}
