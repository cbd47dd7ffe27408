//! The method tables as `--help` prints them.

use std::fmt::Write;

use super::table::{CODERS, Container, PARAMETERS, ParameterRow, Preset, SWITCHES, Values};
use crate::base::text::exact_size;

pub fn help() -> String {
    let mut text = String::from("Method options, as 7-Zip's -m switch has them (defaults in brackets):\n");
    let mut line = |left: String, right: String| {
        let _ = writeln!(text, "{}", format!("{left:<36} {right}").trim_end());
    };
    for row in SWITCHES {
        line(format!("  m{}={}", row.name, row.values), format!("{} [{}]", row.help, listed(row.containers)));
    }
    line("  mN=CODER[:PARAMETER=VALUE]...".into(), "coder N; data runs through the coders from 0 up".into());
    line("  mbC1[sS1]:C2[sS2]".into(), "bind output S1 of coder C1 to coder C2 [7z]".into());
    line("  mPARAMETER=VALUE".into(), "a parameter of the main compressor, such as md=64m".into());
    line("\nCoders:".into(), String::new());
    for container in Container::ALL {
        let names: Vec<&str> = CODERS.iter().filter(|row| row.0.fits(container)).map(|row| row.1).collect();
        if names.len() > 1 {
            line(format!("  {container}: {}", names.join(", ")), String::new());
        }
    }
    line("\nParameters (defaults at levels 1/3/5/7/9):".into(), String::new());
    for row in PARAMETERS {
        let only = row.only.map(|container| format!(" in {container}")).unwrap_or_default();
        line(
            format!("  {}", row.usage()),
            format!("{}{} [{}{only}]", row.help, row.defaults(), listed(row.coders)),
        );
    }
    text
}

pub(super) fn listed(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

impl ParameterRow {
    pub(super) fn usage(&self) -> String {
        if self.name.is_empty() { self.values.to_string() } else { format!("{}={}", self.name, self.values) }
    }

    pub(super) fn defaults(&self) -> String {
        let show = |value: u64| match self.values {
            Values::Number(..) => value.to_string(),
            Values::Size(..) | Values::RaisedSize(..) => exact_size(value),
            Values::Words(words) => words[value as usize].into(),
            Values::OnOff => if value == 1 { "on" } else { "off" }.into(),
        };
        match self.default {
            Preset::Always(value) => format!(" ({})", show(value)),
            Preset::ByLevel(values) => format!(" ({})", values.map(show).join("/")),
            Preset::Derived => String::new(),
        }
    }
}
