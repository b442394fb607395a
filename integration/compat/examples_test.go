//go:build integration

package compat

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/tools/txtar"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
)

// examplesFile has a release's examples, verbatim. A whole file keeps its path as its name, and a
// block of a page is named as in "docs/cli.md#2.sh".
const examplesFile = "examples.txtar"

var fencedBlock = regexp.MustCompile("(?ms)^ *```(\\w*)\n(.*?)^ *```")

func recordExamples(t *testing.T, to string) {
	checkout := os.DirFS(subject.root)
	var archive txtar.Archive
	for _, pattern := range []string{"README.md", "client/python/README.md", "docs/*.md", "examples/*.*", "*/example_test.go"} {
		for _, name := range must.Get(fs.Glob(checkout, pattern)) {
			text := must.Get(fs.ReadFile(checkout, name))
			if path.Ext(name) != ".md" {
				archive.Files = append(archive.Files, txtar.File{Name: name, Data: text})
				continue
			}
			for i, block := range fencedBlock.FindAllSubmatch(text, -1) {
				// The others show output, or messages of the kinds that the conversation has.
				if language := string(block[1]); !slices.Contains([]string{"", "text", "json"}, language) {
					archive.Files = append(archive.Files, txtar.File{Name: fmt.Sprintf("%s#%d.%s", name, i+1, language), Data: block[2]})
				}
			}
		}
	}
	text := txtar.Format(&archive)
	if len(txtar.Parse(text).Files) != len(archive.Files) {
		t.Fatal("an example has a line that txtar takes for the start of a file")
	}
	writeRecording(t, to, string(text))
}

// A choice picks the examples whose name starts with from, and whose text has one of the strings in has, if there are any.
type choice struct {
	from string
	has  []string
}

func in(from string, has ...string) choice { return choice{from, has} }

// take moves the chosen examples out of a list.
func (c choice) take(examples *[]txtar.File) (chosen []txtar.File) {
	*examples = slices.DeleteFunc(*examples, func(e txtar.File) bool {
		has := func(text string) bool { return strings.Contains(string(e.Data), text) }
		picked := strings.HasPrefix(e.Name, c.from) && (len(c.has) == 0 || slices.ContainsFunc(c.has, has))
		if picked {
			chosen = append(chosen, e)
		}
		return picked
	})
	return chosen
}

// A scenario runs some of a release's examples in one shell, in an empty folder, beside a broker and
// a NATS server of its own. Shell blocks run first, and then the Python blocks as one program.
type scenario struct {
	name    string
	release string // if it is for only one
	choice
	// given and then are shell commands: what the examples take for granted, and checks of what they did.
	given, then string
	// python is a program with %s where the Python examples go, if they need more than themselves.
	python string
	// swap has pairs of a text in the examples, such as a host that is not ours, and what to run in its place.
	swap []string
	// prints has what the standard output must hold.
	prints []string
}

// A program is a scenario's examples, made ready to run.
type program struct{ shell, python, golang string }

func (s scenario) assemble(t *testing.T, examples []txtar.File) program {
	var p program
	for _, e := range examples {
		switch path.Ext(e.Name) {
		case ".sh":
			p.shell += string(e.Data)
		case ".python", ".py":
			p.python += string(e.Data)
		case ".go":
			p.golang += string(e.Data)
		default:
			t.Fatalf("%s is in a language that scenario %q cannot run", e.Name, s.name)
		}
	}
	for pair := range slices.Chunk(s.swap, 2) {
		if !strings.Contains(p.shell+p.python, pair[0]) {
			t.Fatalf("scenario %q is to replace %q, which its examples lack", s.name, pair[0])
		}
		p.shell, p.python = strings.ReplaceAll(p.shell, pair[0], pair[1]), strings.ReplaceAll(p.python, pair[0], pair[1])
	}
	if s.python != "" {
		p.python = fmt.Sprintf(s.python, p.python)
	}
	return p
}

// preamble stops what a scenario leaves running, and has the helpers that scenarios share.
const preamble = `set -euo pipefail
trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT

# await TEXT COMMAND... repeats the command until it prints the text.
await() {
	until [[ $("${@:2}" 2>&1) == *"$1"* ]]; do
		((SECONDS < 120)) || { "${@:2}"; echo "${*:2} never printed $1" >&2; return 1; }
		sleep 0.1
	done
}

# The program succeeds even if nothing answers, or the answer is an error.
nats() {
	XDG_CONFIG_HOME=$PWD command nats "$@" | tee reply
	grep -q '^{' reply && ! grep -q '"error"' reply
}
`

func (s scenario) run(t *testing.T, p program) {
	dir, script := t.TempDir(), p.shell
	if p.python != "" {
		writeFile(t, filepath.Join(dir, "example.py"), p.python)
		script += "python3 example.py\n"
	}
	if p.golang != "" {
		writeFile(t, filepath.Join(dir, "example_test.go"), p.golang)
		script += `go test -C "$CHECKOUT" -vet=off -count 1 -v "$PWD/example_test.go"` + "\n"
	}
	script = strings.Join([]string{preamble, `cd "$TMPDIR"`, s.given, script, s.then}, "\n")

	must.Get(teststack.Tool("kcat")) // which is installed on the system's path
	search := []string{subject.bin, filepath.Dir(must.Get(teststack.Tool("python"))), filepath.Dir(must.Get(teststack.Tool("nats"))), os.Getenv("PATH")}
	_, _, env := startServers(t, t.TempDir())
	env = append(env, subject.pythonEnv()...)
	env = append(env, "CHECKOUT="+subject.root, "TMPDIR="+dir, "PATH="+strings.Join(search, ":"),
		"GOCACHE="+strings.TrimSpace(output(t, nil, "go", "env", "GOCACHE"))) // which would follow XDG_CACHE_HOME
	result := teststack.Run(t, env, "bash", "-c", script)
	missing := slices.DeleteFunc(slices.Clone(s.prints), func(text string) bool { return strings.Contains(result.Stdout, text) })
	if result.Code != 0 || len(missing) > 0 {
		t.Errorf("exit %d, and the output lacks %q\n%s%s%s\n%s%s", result.Code, missing, p.shell, p.python, s.then, result.Stdout, result.Stderr)
	}
}

func TestDocumentedExamples(t *testing.T) {
	if *recordName != "" {
		if to, lacking := recordingPath(examplesFile); lacking {
			recordExamples(t, to)
		}
		return
	}
	started := map[program]bool{} // so that what several releases share runs once
	used := map[string]bool{}
	for _, release := range releases(t) {
		examples := must.Get(txtar.ParseFile(filepath.Join("testdata", release, examplesFile))).Files
		for _, listed := range notRun {
			if len(listed.take(&examples)) > 0 {
				used[listed.reason] = true
			}
		}
		for _, s := range scenarios {
			if s.release != "" && s.release != release {
				continue
			}
			chosen := s.take(&examples)
			if len(chosen) == 0 {
				continue
			}
			used[s.name] = true
			if p := s.assemble(t, chosen); !started[p] {
				started[p] = true
				t.Run(release+"/"+s.name, func(t *testing.T) {
					t.Parallel()
					s.run(t, p)
				})
			}
		}
		for _, e := range examples {
			t.Errorf("%s of %s is neither in a scenario nor listed in notRun:\n%s", e.Name, release, e.Data)
		}
	}
	for _, s := range scenarios {
		if !used[s.name] {
			t.Errorf("scenario %q has no example", s.name)
		}
	}
	for _, listed := range notRun {
		if !used[listed.reason] {
			t.Errorf("notRun lists %q, which no release has", listed.choice)
		}
	}
}
