//! What a user is told about a save: the changed paths before it, and one line after it.

use serde_json::json;

use crate::support::{Sandbox, noise};

/// Makes `a.zip`, which stores five small files.
fn five_files() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sh("for name in kept edited gone old mode; do echo $name > $name; done; zip -qm0X a.zip *");
    sandbox
}

#[test]
fn status_names_each_changed_inner_archive() {
    let sandbox = Sandbox::new();
    sandbox.sh(
        "echo 1 > f; zip -q a.jar f; cp a.jar b.jar; zip -q in.war a.jar b.jar; tar -cf all.tar in.war b.jar",
    );
    let mount = sandbox.mount("all.tar", "nested");
    sandbox.sh("cat mnt/b.jar/f mnt/in.war/b.jar/f; rm mnt/in.war/a.jar/f");
    let changed =
        ["in.war", "in.war/a.jar"].map(|path| serde_json::json!({"path": path, "unsaved_changes": 1}));
    assert_eq!(mount.status()["changed_archives"], serde_json::json!(changed));
    assert!(sandbox.sh("packfs --status mnt").contains("inside     in.war/a.jar: 1 change\n"));
    mount.save();
    assert_eq!(mount.status()["changed_archives"], serde_json::json!([]));
}

#[test]
fn the_status_lists_the_changed_paths_until_they_are_saved() {
    let sandbox = five_files();
    let mount = sandbox.mount("a.zip", "");
    assert_eq!(mount.status()["changes"], json!([]));
    sandbox.sh(r"cd mnt; echo more >> edited; rm gone; mv old new; chmod 700 mode
        echo > $'a\n\e[2J'; echo > brief; rm brief");
    let mut changes = mount.status()["changes"].as_array().unwrap().clone();
    changes.sort_by_key(|change| change["path"].to_string());
    let expected = json!([
        {"kind": "added", "path": "a\n\u{1b}[2J"},
        {"kind": "changed", "path": "edited"},
        {"kind": "removed", "path": "gone"},
        {"kind": "changed", "path": "mode"},
        {"kind": "renamed", "path": "new", "from": "old"},
    ]);
    assert_eq!(json!(changes), expected);

    let verbose = sandbox.sh("packfs --status -v mnt | tr -s ' '");
    for line in [r"added a\n\u{1b}[2J", "changed edited", "removed gone", "renamed old -> new"] {
        assert!(verbose.contains(&format!("\n {line}\n")), "{line}: {verbose}");
    }
    assert!(!sandbox.sh("packfs --status mnt").contains("old -> new"));
    mount.save();
    assert_eq!(mount.status()["changes"], json!([]));
    mount.unmount();
}

#[test]
fn more_changes_than_one_message_holds_are_all_listed() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("a.tar", "create");
    // As JSON, these paths take over 16 MiB.
    let folder = vec!["x".repeat(250); 14].join("/");
    sandbox.sh(&format!("mkdir -p mnt/{folder}; cd mnt/{folder}; seq 1500 | xargs touch"));
    let status = mount.status();
    let changes = status["changes"].as_array().unwrap();
    assert_eq!(changes.len(), 14 + 1500);
    assert!(changes.contains(&json!({"kind": "added", "path": format!("{folder}/1500")})));
    mount.kill();
}

#[test]
fn the_status_does_not_wait_for_a_save() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("a.7z", "create,m0=PPMd");
    sandbox.write("mnt/slow", noise(1, 8 << 20));
    let mut saving = sandbox.command("packfs").args(["--save", "mnt"]).spawn().unwrap();
    crate::support::wait_for("the save to begin", || !mount.status()["saving"].is_null());
    let status = mount.status();
    assert!(status["changes"].is_null() && !status["saving"].is_null(), "{status}");
    assert_eq!(status["changes_problem"], "a save is under way");
    mount.kill();
    saving.wait().unwrap();
}

#[test]
fn on_a_terminal_a_save_ends_with_its_file_sizes_and_time() {
    let sandbox = five_files();
    let mut mount = sandbox.mount("a.zip", "mx=0");
    let on_terminal = |command: &str| sandbox.sh(&format!("TERM=dumb script -qec '{command}' /dev/null"));
    let size = |file: &str| sandbox.read(file).len();
    let check = |command: &str, label: &str, file: &str| {
        let before = size("a.zip");
        let screen = on_terminal(command);
        let start = format!("saved {label}: {before} B -> {} B in ", size(file));
        let time = screen.strip_prefix(&start).and_then(|rest| rest.strip_suffix(" s\r\n"));
        assert!(time.is_some_and(|time| time.parse::<f64>().is_ok()), "{screen:?} is not {start:?}");
    };
    let archive = sandbox.path("a.zip").display().to_string();
    assert_eq!(on_terminal("packfs --save mnt"), "");
    sandbox.sh("rm mnt/gone");
    check("packfs --save mnt --to b.7z", "b.7z", "b.7z");
    check("packfs --save mnt --to c.7z -o volume=1m", "c.7z.001 (1 volume)", "c.7z.001");
    check("packfs --save mnt", &archive, "a.zip");
    assert_eq!(sandbox.sh("rm mnt/old; packfs --save mnt 2>&1; packfs --save mnt --to d.7z 2>&1"), "");
    sandbox.sh("rm mnt/mode");
    check("packfs -u mnt", &archive, "a.zip");
    assert_eq!(mount.wait(), Some(0));
}
