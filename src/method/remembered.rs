//! Joins the method options that a journal remembers with those that the recovering mount was given.
//!
//! A given option takes the place of the remembered one for the same switch or parameter. Another coder also
//! takes the place of the remembered coders with their parameters and bindings, which would mean something
//! else for it. Whatever still does not go with the given options is left out.

use super::options::split_number;
use super::spec::split_setting;

/// What one option sets. Names are in lower case.
#[derive(PartialEq, Eq)]
enum Subject {
    /// `m0=LZMA2:d=1m` or `mm=Deflate`: the coder with this number.
    Coder { number: usize, name: String },
    /// `mb0:1`.
    Binding,
    /// `m1d=21`.
    CoderParameter { number: usize, name: String },
    /// `md=21`.
    Parameter(String),
    /// `mx=9`, `mhe=on` and the like.
    Switch(String),
}

impl Subject {
    fn of(option: &str) -> Self {
        let body = option.get(1..).unwrap_or_default().to_ascii_lowercase();
        let coder = |number, text: &str| Self::Coder {
            number,
            name: text.split(':').next().unwrap_or_default().into(),
        };
        if let Some((number, rest)) = split_number(&body) {
            return match rest.strip_prefix('=') {
                Some(text) => coder(number, text),
                None => Self::CoderParameter { number, name: split_setting(rest).0.into() },
            };
        }
        match split_setting(&body) {
            ("m", text) => coder(0, text),
            ("b", _) => Self::Binding,
            // In `mmemusep60`, the `p` starts the value.
            ("memusep", _) => Self::Switch("memuse".into()),
            (name, _) if super::table::SWITCHES.iter().any(|row| row.name == name) => {
                Self::Switch(name.into())
            }
            (name, _) => Self::Parameter(name.into()),
        }
    }

    /// Whether it is part of the choice of coders, and means nothing without that.
    fn describes_coders(&self) -> bool {
        !matches!(self, Self::Switch(_))
    }

    /// Whether it is one of the options that make up the graph, which are valid only together.
    fn is_of_graph(&self) -> bool {
        matches!(self, Self::Coder { .. } | Self::Binding)
    }

    /// Whether the option `given` leaves no room for a remembered one with this subject.
    fn yields_to(&self, given: &str) -> bool {
        match (self, &Self::of(given)) {
            // `mcl` would win over a given `mcu`.
            (Self::Switch(own), Self::Switch(other)) if own == "cl" && other == "cu" => true,
            (Self::Parameter(own), Self::CoderParameter { name, .. }) => own == name,
            (Self::CoderParameter { name, .. }, Self::Parameter(other) | Self::Switch(other)) => {
                name == other
            }
            (Self::Parameter(own), Self::Coder { .. }) => sets_inline(given, own),
            (Self::CoderParameter { number, name }, Self::Coder { number: other, .. }) => {
                number == other && sets_inline(given, name)
            }
            (own, other) => own == other,
        }
    }
}

/// Whether an option such as `m0=LZMA2:d=1m` sets the parameter `name`.
fn sets_inline(coder: &str, name: &str) -> bool {
    coder.split(':').skip(1).any(|setting| split_setting(setting).0.eq_ignore_ascii_case(name))
}

/// The options of `remembered` that stay in force beside those `given`, which are to follow them.
///
/// `is_valid` tells whether a list of options can be used.
pub fn options_to_keep(
    remembered: &[String],
    given: &[String],
    is_valid: impl Fn(&[String]) -> bool,
) -> Vec<String> {
    let wanted = not_overridden(remembered, given);
    let fits = |kept: &[String]| is_valid(&[kept, given].concat());
    if fits(&wanted) {
        return wanted;
    }
    let (graph, others): (Vec<_>, Vec<_>) =
        wanted.into_iter().partition(|option| Subject::of(option).is_of_graph());
    let has_lost_coders = !graph.is_empty() && !fits(&graph);
    let mut kept = if has_lost_coders { Vec::new() } else { graph };
    for option in others {
        if has_lost_coders && Subject::of(&option).describes_coders() {
            continue;
        }
        kept.push(option);
        if !fits(&kept) {
            kept.pop();
        }
    }
    kept
}

/// The options of `remembered` whose place none of those `given` takes.
fn not_overridden(remembered: &[String], given: &[String]) -> Vec<String> {
    let coders = |options: &[String]| -> Vec<Subject> {
        let subjects = options.iter().map(|option| Subject::of(option));
        subjects.filter(|subject| matches!(subject, Subject::Coder { .. })).collect()
    };
    let old_coders = coders(remembered);
    let has_other_coders =
        !old_coders.is_empty() && coders(given).iter().any(|coder| !old_coders.contains(coder));
    let mut kept = Vec::new();
    for option in remembered {
        let subject = Subject::of(option);
        if (has_other_coders && subject.describes_coders())
            || given.iter().any(|given| subject.yields_to(given))
        {
            continue;
        }
        kept.push(match subject {
            Subject::Coder { .. } => without_given_switches(option, given),
            _ => option.clone(),
        });
    }
    kept
}

/// `coder` without its own `x` or `mt`, where that would win over a given `mx` or `mmt`.
fn without_given_switches(coder: &str, given: &[String]) -> String {
    let is_given = |setting: &str| {
        let switch = Subject::Switch(split_setting(setting).0.to_ascii_lowercase());
        given.iter().any(|option| Subject::of(option) == switch)
    };
    let parts = coder.split(':').enumerate().filter(|(index, part)| *index == 0 || !is_given(part));
    parts.map(|(_, part)| part).collect::<Vec<_>>().join(":")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::method::{Container, Method};

    #[test]
    fn given_options_win_and_the_rest_still_make_sense() {
        use Container::{SevenZ, Zip, Zstd};
        for (container, remembered, given, expected) in [
            (SevenZ, "m0=PPMd,mo=8,mhe=on", "", "m0=PPMd,mo=8,mhe=on"),
            (SevenZ, "m0=PPMd,mo=8,mhe=on", "m0=LZMA2", "mhe=on"),
            (SevenZ, "m0=PPMd,mo=8", "M0=ppmd", "mo=8"),
            (SevenZ, "m0=PPMd,mo=8,mmem=16m", "mo4", "m0=PPMd,mmem=16m"),
            (SevenZ, "m0=PPMd,mo=8,ms=off", "md=1m", "ms=off"),
            (SevenZ, "m0=LZMA2,md=64m", "m0=BZip2", ""),
            (SevenZ, "md=64m,mfb=32", "m0=LZMA:d=1m", "mfb=32"),
            (SevenZ, "md=64m,mx=9", "m0=PPMd", "mx=9"),
            (SevenZ, "md=64m", "m0d=20", ""),
            (SevenZ, "m0=BCJ,m1=LZMA2,m1d=20,mx=3", "m0=LZMA2", "mx=3"),
            (SevenZ, "m0=BCJ2,m1=LZMA,m2=LZMA,m3=LZMA,mb0:1,mb0s1:2,mb0s2:3", "m0=PPMd", ""),
            (SevenZ, "mhe=on,mx=9,mmemusep50", "mhe=off,mx1,mmemuse=1g", ""),
            (Zip, "mm=zstd,mx=19,mem=AES256", "m0=Deflate", "mem=AES256"),
            (Zip, "mcl=on,mem=AES128", "mcu=on,mem=AES256", ""),
            (Zstd, "m0=zstd:x=19", "mx=1", "m0=zstd"),
        ] {
            let list = |text: &str| text.split_terminator(',').map(String::from).collect::<Vec<_>>();
            let is_valid = |options: &[String]| Method::new(options, container, None).is_ok();
            assert!(is_valid(&list(remembered)), "{remembered}");
            let kept = options_to_keep(&list(remembered), &list(given), is_valid);
            assert_eq!(kept.join(","), expected, "{remembered}, then {given}");
            assert!(is_valid(&[kept, list(given)].concat()), "{remembered}, then {given}");
        }
    }
}
