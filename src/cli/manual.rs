//! Generates the option sections of `man/packfs.1`, and tests that the page has exactly those.
//!
//! Each section stands between the roff comments `BEGIN GENERATED name` and `END GENERATED name`. The rest
//! of the page is written by hand. `scripts/update-manual` runs the test with `PACKFS_UPDATE_MANUAL` set,
//! which makes it rewrite the sections.
//!
//! The tables give their paragraphs in a small markup:
//!
//! | Markup | Becomes |
//! | --- | --- |
//! | Text in backticks | Bold, for what is typed as it stands |
//! | `*NAME*` | Italic, for a placeholder |
//! | `{summary}` | The option's line of `--help`, with its default, as a sentence |
//! | `{formats}` | The names that `format=` takes |

use clap::{Arg, CommandFactory};

use super::arguments::{Arguments, FLAG_PARAGRAPHS};
use super::option_table::{OPTIONS, SAVE_AS_OPTIONS};
use crate::format::ArchiveType;
use crate::method::help::{self, HelpEntry};

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/man/packfs.1");

/// The name and the roff source of each generated section.
fn sections() -> [(&'static str, String); 6] {
    let coders =
        help::coder_lists().into_iter().map(|(container, coders)| item(&container.to_string(), &coders));
    [
        ("flags", flags()),
        ("mount options", OPTIONS.iter().map(|row| option_item(&row.help_entry())).collect()),
        ("options of --to", SAVE_AS_OPTIONS.iter().map(|row| option_item(&row.help_entry())).collect()),
        ("method switches", help::switch_entries().iter().map(switch_item).collect()),
        ("coders", coders.collect()),
        ("parameters", parameters()),
    ]
}

/// The flags that clap parses. Panics unless `FLAG_PARAGRAPHS` describes each of them and no other.
fn flags() -> String {
    let mut command = Arguments::command();
    // This adds `--help` and `--version`.
    command.build();
    let mut flags: Vec<&Arg> = command.get_arguments().filter(|flag| !flag.is_positional()).collect();
    let mut roff = String::new();
    for (id, paragraph) in FLAG_PARAGRAPHS {
        let at = flags.iter().position(|flag| flag.get_id() == id);
        let flag =
            flags.remove(at.unwrap_or_else(|| panic!("there is no flag {id}, or it is described twice")));
        let summary = flag.get_help().unwrap().to_string();
        roff += &item(&flag_usage(flag), &expand(paragraph, &summary));
    }
    let undescribed: Vec<&str> = flags.iter().map(|flag| flag.get_id().as_str()).collect();
    assert!(undescribed.is_empty(), "FLAG_PARAGRAPHS lacks {undescribed:?}");
    roff
}

/// A flag's spellings and the name of its value, in markup.
fn flag_usage(flag: &Arg) -> String {
    let short = flag.get_short().map(|short| format!("`-{short}`"));
    let long = flag.get_long().map(|long| format!("`--{long}`"));
    let mut usage = short.into_iter().chain(long).collect::<Vec<_>>().join(", ");
    if flag.get_action().takes_values() {
        usage += &format!(" *{}*", flag.get_value_names().unwrap()[0]);
    }
    usage
}

fn option_item(entry: &HelpEntry) -> String {
    let usage = match entry.usage.split_once('=') {
        Some((name, value_name)) if name.ends_with('[') => {
            format!("`{}`[`=`*{}*]", name.trim_end_matches('['), value_name.trim_end_matches(']'))
        }
        Some((name, value_name)) => format!("`{name}=`*{value_name}*"),
        None => format!("`{}`", entry.usage),
    };
    item(&usage, &expand(entry.manual, &entry.summary))
}

fn switch_item(entry: &HelpEntry) -> String {
    let scope = if entry.scope.is_empty() { String::new() } else { format!("  [{}]", entry.scope) };
    item(&format!("`{}`{scope}", entry.usage), &expand(entry.manual, &entry.summary))
}

/// The parameters, under a heading for each set of coders that shares some.
fn parameters() -> String {
    let mut entries = help::parameter_entries();
    let mut roff = String::new();
    while let Some(scope) = entries.first().map(|entry| entry.scope.clone()) {
        roff += &format!(".PP\n{}.RS\n.PD 0\n", to_roff(&scope));
        for entry in entries.extract_if(.., |entry| entry.scope == scope) {
            let usage = to_roff(&format!("`{}`", entry.usage));
            roff += &format!(".TP 21\n{usage}{}", to_roff(&expand(entry.manual, &entry.summary)));
        }
        roff += ".PD\n.RE\n";
    }
    roff
}

/// Fills in a paragraph's `{summary}` and `{formats}`.
fn expand(paragraph: &str, summary: &str) -> String {
    let (first, rest) = summary.split_at(1);
    let sentence = format!("{}{rest}.", first.to_uppercase());
    paragraph.replace("{summary}", &sentence).replace("{formats}", &ArchiveType::choices())
}

/// A tagged paragraph, from a tag and a text in markup.
fn item(tag: &str, text: &str) -> String {
    let sentences: String = text.split_inclusive(". ").map(|sentence| to_roff(sentence.trim_end())).collect();
    format!(".TP\n{}{sentences}", to_roff(tag))
}

/// Turns markup into one line of roff.
fn to_roff(markup: &str) -> String {
    // A line that starts with one of these would be a request.
    let mut roff = String::from(if markup.starts_with(['.', '\'']) { "\\&" } else { "" });
    let mut open_delimiter = None;
    for character in markup.chars() {
        match (character, open_delimiter) {
            ('`' | '*', None) => {
                roff += if character == '`' { "\\fB" } else { "\\fI" };
                open_delimiter = Some(character);
            }
            (_, Some(delimiter)) if character == delimiter => {
                roff += "\\fR";
                open_delimiter = None;
            }
            // A bare `-` may be set as a hyphen, which cannot be pasted into a shell.
            ('-', _) => roff += "\\-",
            ('\\', _) => roff += "\\e",
            _ => roff.push(character),
        }
    }
    assert_eq!(open_delimiter, None, "unclosed markup in: {markup}");
    roff + "\n"
}

/// `page` with each generated section written anew. Panics unless each marker stands exactly once.
fn regenerate(page: &str) -> String {
    let mut page = page.to_owned();
    for (name, roff) in sections() {
        let begin =
            format!(".\\\" BEGIN GENERATED {name}: edit the tables in src/, and run scripts/update-manual\n");
        let end = format!(".\\\" END GENERATED {name}\n");
        let find = |marker: &str| {
            assert_eq!(page.matches(marker).count(), 1, "the manual needs this line once: {marker}");
            page.find(marker).unwrap()
        };
        let section = find(&begin) + begin.len()..find(&end);
        page.replace_range(section, &roff);
    }
    page
}

#[test]
fn the_manual_has_exactly_what_the_tables_give() {
    let page = std::fs::read_to_string(PATH).unwrap();
    let expected = regenerate(&page);
    if std::env::var_os("PACKFS_UPDATE_MANUAL").is_some() {
        std::fs::write(PATH, expected).unwrap();
    } else {
        let equal_lines = page.lines().zip(expected.lines()).take_while(|(has, wants)| has == wants).count();
        assert!(
            page == expected,
            "man/packfs.1:{} is out of date; run scripts/update-manual",
            equal_lines + 1
        );
    }
}

#[test]
fn markup_becomes_roff() {
    assert_eq!(to_roff("`-o` *LIST*, a\\b"), "\\fB\\-o\\fR \\fILIST\\fR, a\\eb\n");
    assert_eq!(item("tag", "One. .two"), ".TP\ntag\nOne.\n\\&.two\n");
}
