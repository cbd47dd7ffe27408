//! Archives inside archives, shown as folders by `nested`.

mod edits;
mod resources;
mod view;
mod volumes;

use crate::support::{Mount, Sandbox};

/// A sandbox whose folder `src` has a file, two archives and a file that only looks like one.
fn sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p src/dir in/sub; echo one > in/f; echo two > in/sub/g; echo plain > src/plain
        (cd in; zip -qr ../src/a.zip .); tar -czf src/dir/b.tar.gz -C in f sub; echo junk > src/bad.zip
        chmod 644 src/a.zip src/bad.zip");
    sandbox
}

/// Packs `src` as `outer.tar`, and mounts that.
#[track_caller]
fn mount<'a>(sandbox: &'a Sandbox, options: &str) -> Mount<'a> {
    sandbox.sh("tar --sort=name -cf outer.tar -C src .");
    sandbox.mount("outer.tar", options)
}

/// Unmounts, and has tar extract `outer.tar` into `out`. Returns the log.
#[track_caller]
fn extract(sandbox: &Sandbox, mount: Mount<'_>) -> String {
    let log = mount.unmount();
    sandbox.sh("rm -rf out; mkdir out; tar -xpf outer.tar -C out");
    log
}

/// The paths below `folder` on one line, with a slash behind those of folders.
#[track_caller]
fn paths(sandbox: &Sandbox, folder: &str) -> String {
    let find =
        format!("find {folder} -mindepth 1 -type d -printf '%P/\\n' -o -printf '%P\\n' | sort | xargs");
    sandbox.sh(&find).trim_end().into()
}

/// How many lines of the log say `words`.
fn logged(mount: &Mount<'_>, words: &str) -> usize {
    mount.log().lines().filter(|line| line.contains(words)).count()
}

#[test]
fn java_runs_an_edited_jar_from_an_edited_war() {
    let sandbox = Sandbox::new();
    sandbox.write(
        "Main.java",
        r#"public class Main { public static void main(String[] arguments) throws Exception {
            Main.class.getResourceAsStream("/config.properties").transferTo(System.out); } }"#,
    );
    sandbox.sh(
        "javac -d classes Main.java; echo value=old > classes/config.properties; mkdir -p war/WEB-INF/lib
        jar -cfe war/WEB-INF/lib/core.jar Main -C classes .; jar -cf war/WEB-INF/lib/other.jar Main.java
        jar -cf app.war -C war .; tar -czf app.tar.gz app.war",
    );
    let edit = "sed -i s/old/new/ mnt/app.war/WEB-INF/lib/core.jar/config.properties";
    sandbox.edit("app.tar.gz", "nested", edit);
    let printed = sandbox
        .sh("mkdir out; cd out; tar -xzf ../app.tar.gz; unzip -qt app.war >&2; jar -xf app.war
        cmp WEB-INF/lib/other.jar ../war/WEB-INF/lib/other.jar; java -jar WEB-INF/lib/core.jar");
    assert_eq!(printed, "value=new\n");
}
