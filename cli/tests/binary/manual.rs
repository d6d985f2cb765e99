//! The man page and the completions, with groff and the shells as the judges.

use std::process::Command;

use crate::support::Lab;

/// Runs a script that finds what `arguments` print in the file `text`.
fn judge(arguments: &str, script: &str) -> String {
    let lab = Lab::new();
    lab.write("text", lab.command(arguments).output().unwrap().stdout);
    let output =
        Command::new("bash").current_dir(lab.path("")).args(["-ec", script]).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_man_page_has_every_tool() {
    let page = judge("man", "groff -man -ww -Tascii -P-cbou text");
    assert!(
        ["-kernel FILE", "--warm", "quoll img convert", "--persistent"]
            .iter()
            .all(|it| page.contains(it)),
        "{page}"
    );
}

#[test]
fn bash_completes_options_and_commands() {
    let script = r#". ./text; for line in "q -ker" "q ru" "q run --wa" "q img conv" "q -FE" "q img --salv" "q img --remo"; do
        COMP_WORDS=($line); COMP_CWORD=$((${#COMP_WORDS[@]} - 1)); _quoll || :; echo "${COMPREPLY[@]}"; done"#;
    assert_eq!(
        judge("completions bash", script),
        "-kernel\nrun\n--warm\nconvert\n\n\n--remote-backing\n"
    );
}

#[test]
fn zsh_and_fish_take_their_completions() {
    let script = r#"HOME=$PWD fish -c 'source text; complete -C "quoll img conv"; complete -C "quoll -ker"'"#;
    assert_eq!(judge("completions fish", script), "convert\n-kernel\n");
    let script =
        r#"HOME=$PWD zsh -fc 'autoload compinit; compinit -u; . ./text; print -r $_comps[quoll]'"#;
    assert!(judge("completions zsh", script).contains("-F _quoll"));
}
