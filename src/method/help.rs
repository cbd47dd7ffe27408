//! The method tables as text, for `--help` and the manual.

use super::table::{AllowedValues, CODERS, Container, DefaultValue, PARAMETERS, ParameterRow};
use super::table::{SWITCHES, Switch, SwitchRow};
use crate::base::text::exact_size;

/// One option as `--help` and the manual describe it.
pub struct HelpEntry {
    /// How it is typed, such as `mx=0..9`.
    pub usage: String,
    /// What it does, as a phrase with the default in brackets.
    pub summary: String,
    /// The formats or coders that take it. Empty if that needs no saying.
    pub scope: String,
    /// Its paragraph in the manual, in the markup that `cli/manual.rs` describes.
    #[cfg_attr(not(test), expect(dead_code, reason = "a test generates the manual"))]
    pub manual: &'static str,
}

impl HelpEntry {
    /// Its line in `--help`.
    pub fn line(&self) -> String {
        let scope = if self.scope.is_empty() { String::new() } else { format!(" [{}]", self.scope) };
        format!("  {:<34} {}{scope}\n", self.usage, self.summary)
    }
}

/// The part of `--help` that is about method options.
pub fn help() -> String {
    let mut text = String::from("Method options, as 7-Zip's -m switch has them (defaults in brackets):\n");
    text.extend(switch_entries().iter().map(HelpEntry::line));
    text += "\nCoders:\n";
    for (container, coders) in coder_lists() {
        text += &format!("  {container}: {coders}\n");
    }
    text += "\nParameters (defaults at levels 1/3/5/7/9):\n";
    text.extend(parameter_entries().iter().map(HelpEntry::line));
    text
}

/// The named switches, and then the three forms that have no fixed name.
pub fn switch_entries() -> Vec<HelpEntry> {
    let form = |usage: &str, summary: &str, scope: &str, manual| HelpEntry {
        usage: usage.into(),
        summary: summary.into(),
        scope: scope.into(),
        manual,
    };
    let forms = [
        form(
            "mN=CODER[:PARAMETER=VALUE]...",
            "coder N; data runs through the coders from 0 up",
            "",
            "{summary} A zip has one, which `mm` names too.",
        ),
        form(
            "mbC1[sS1]:C2[sS2]",
            "bind output S1 of coder C1 to coder C2",
            "7z",
            "{summary} Unbound outputs are stored.",
        ),
        form(
            "mPARAMETER=VALUE",
            "a parameter of the main compressor, such as md=64m",
            "",
            "{summary} A zip that is stored, by `mx=0` or `mm=Copy`, checks it and ignores it.",
        ),
    ];
    SWITCHES.iter().map(SwitchRow::help_entry).chain(forms).collect()
}

/// Each container that has a choice of coders, with their names.
pub fn coder_lists() -> Vec<(Container, String)> {
    let mut lists = Vec::new();
    for container in Container::ALL {
        let names: Vec<&str> =
            CODERS.iter().filter(|row| row.coder.fits(container)).map(|row| row.name).collect();
        if names.len() > 1 {
            lists.push((container, listed(names)));
        }
    }
    lists
}

/// The parameters of all coders.
pub fn parameter_entries() -> Vec<HelpEntry> {
    PARAMETERS.iter().map(ParameterRow::help_entry).collect()
}

/// Joins `items` with commas.
pub(super) fn listed(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}

impl SwitchRow {
    fn help_entry(&self) -> HelpEntry {
        let mut summary = self.help.to_owned();
        if self.switch == Switch::Level {
            summary += &format!(
                " ({}); bzip2 takes {}, zstd {} ({})",
                Container::SevenZ.default_level(),
                Container::Bzip2.levels(),
                Container::Zstd.levels(),
                Container::Zstd.default_level()
            );
        }
        let usage = format!("m{}={}", self.name, self.values);
        HelpEntry { usage, summary, scope: listed(self.containers), manual: self.manual }
    }
}

impl ParameterRow {
    /// Its name and range, such as `fb=5..273`.
    pub(super) fn usage(&self) -> String {
        if self.name.is_empty() { self.values.to_string() } else { format!("{}={}", self.name, self.values) }
    }

    fn help_entry(&self) -> HelpEntry {
        let mut summary = self.help.to_owned();
        if let AllowedValues::RaisedSize(min, _) = self.values {
            summary += &format!("; less is raised to {}", exact_size(min));
        }
        let show = |value: u64| match self.values {
            AllowedValues::Number(..) | AllowedValues::Threads => value.to_string(),
            AllowedValues::Size(..) | AllowedValues::RaisedSize(..) => exact_size(value),
            AllowedValues::Words(words) => words[value as usize].into(),
            AllowedValues::OnOff => if value == 1 { "on" } else { "off" }.into(),
        };
        match self.default {
            DefaultValue::Always(value) => summary += &format!(" ({})", show(value)),
            DefaultValue::ByLevel(values) => summary += &format!(" ({})", values.map(show).join("/")),
            DefaultValue::Derived => {}
        }
        let mut scope = listed(self.coders);
        if let Some(container) = self.only {
            scope += &format!(" in {container}");
        }
        HelpEntry { usage: self.usage(), summary, scope, manual: "{summary}" }
    }
}
