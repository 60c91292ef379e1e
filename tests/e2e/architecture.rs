//! The diagram in `docs/architecture.md` against Cargo's own graph.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

use serde_json::Value;

use crate::common::in_repository;

type Graph = BTreeMap<String, BTreeSet<String>>;

/// Each crate's own crates, by their folders' names. What only tests need is left out.
fn cargos_graph() -> Graph {
    let output = Command::new(env!("CARGO"))
        .args(["metadata", "--no-deps", "--offline", "--format-version=1"])
        .current_dir(in_repository(""))
        .output();
    let metadata: Value = serde_json::from_slice(&output.unwrap().stdout).unwrap();
    let folder = |path: &Value| {
        let path = path.as_str()?.trim_end_matches("/Cargo.toml");
        Some(path.rsplit('/').next()?.to_owned())
    };
    let node = |package: &Value| {
        let needs = package["dependencies"].as_array().unwrap().iter();
        let needs = needs.filter(|it| it["kind"].is_null());
        let own = needs.filter_map(|it| folder(&it["path"])).collect();
        (folder(&package["manifest_path"]).unwrap(), own)
    };
    let packages = metadata["packages"].as_array().unwrap();
    packages.iter().map(node).collect()
}

fn reaches(graph: &Graph, from: &str, to: &str) -> bool {
    (graph[from].iter()).any(|next| next == to || reaches(graph, next, to))
}

#[test]
fn the_diagram_has_every_crate_and_each_arrow_that_no_longer_path_implies() {
    let graph = cargos_graph();
    let line = |(name, needs): (&String, &BTreeSet<String>)| {
        let is_implied = |to: &str| needs.iter().any(|other| reaches(&graph, other, to));
        let direct = needs.iter().map(String::as_str);
        let direct = Vec::from_iter(direct.filter(|it| !is_implied(it)));
        (!direct.is_empty()).then(|| format!("{name} --> {}", direct.join(" & ")))
    };
    let page = std::fs::read_to_string(in_repository("docs/architecture.md")).unwrap();
    let diagram = page.lines().skip_while(|it| *it != "graph TD").skip(1);
    let drawn = diagram.take_while(|it| *it != "```");
    assert_eq!(
        BTreeSet::from_iter(drawn.map(|it| it.trim().to_owned())),
        graph.iter().filter_map(line).collect()
    );
    for name in graph.keys() {
        let has_row = page.contains(&format!("\n| `{name}` |"));
        assert!(has_row, "the table of crates lacks {name}");
    }
}

/// A folder's first file lists its layers, each a folder or a file beside it.
#[test]
fn each_layer_uses_only_those_before_it() {
    for (first_file, path) in [
        ("vmm/app-guest/src/lib.rs", "crate"),
        ("vmm/lab/src/suite/mod.rs", "crate::suite"),
    ] {
        let first_file = in_repository(first_file);
        let text = std::fs::read_to_string(&first_file).unwrap();
        let (_, list) = text.split_once("only those before it:").unwrap();
        let list = list.split_once('.').unwrap().0;
        let layers = Vec::from_iter(list.split('`').skip(1).step_by(2));
        assert!(layers.len() > 2, "{list}");
        for (index, layer) in layers.iter().enumerate().take(layers.len() - 1) {
            let later = layers[index + 1..].join("|");
            let found = Command::new("grep")
                .args(["-rnE", &format!("{path}::(\\{{.*)?\\b({later})\\b"), layer])
                .current_dir(first_file.parent().unwrap())
                .output()
                .unwrap();
            let lines = String::from_utf8_lossy(&found.stdout);
            assert_eq!(found.status.code(), Some(1), "{layer}: {lines}");
        }
    }
}
