//go:build integration

package compat

import (
	"go/scanner"
	"go/token"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/cairn-search/cairn/internal/testkit/must"
)

// The flags are read from --help, which the parser writes from the grammar that it parses by. So
// any release can be recorded as it was built.
func TestFlagsAndVariables(t *testing.T) {
	record := func(t *testing.T, path string) { flagsAndVariables(t).write(t, path) }
	guard(t, "flags.txt", record, func(t *testing.T, path string) {
		report(t, path, facts(readLines(t, path)).breaks(flagsAndVariables(t)))
	})
}

func flagsAndVariables(t *testing.T) (f facts) {
	for _, program := range []string{"cairn", "ingest", "builder", "query"} {
		f.addCommand(t, nil, program)
		f.addVariablesWithoutFlags(t, program)
	}
	return f
}

var (
	// An entry of the help goes on over the lines that are indented further than any flag.
	continuation = regexp.MustCompile(`\n {7,}`)
	flagEntry    = regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[\w-]+)(=\S+)?(.*)`)
	commandEntry = regexp.MustCompile(`(?m)^  ([a-z][\w-]*) {2,}\S`)
	defaultNote  = regexp.MustCompile(`\(default (.+?)[;)]`)
	variableNote = regexp.MustCompile(`(\$\w+)\)`)
	variableName = regexp.MustCompile(`^"(CAIRN|AWS)_[A-Z0-9_]+"$`)
)

// addCommand describes a program or a subcommand. Inherited has the flags that its parent listed.
func (f *facts) addCommand(t *testing.T, inherited map[string]bool, words ...string) {
	command := strings.Join(words, " ")
	help := output(t, nil, subject.program(words[0]), strings.Fields(strings.Join(words[1:], " ")+" --help")...)
	usage, entries, _ := strings.Cut(help, "\n")
	entries = continuation.ReplaceAllString(entries, " ")
	f.add(command, "is a command")
	f.addUsage(command, strings.TrimPrefix(usage, "Usage: "+command))

	listed := map[string]bool{}
	for _, entry := range flagEntry.FindAllStringSubmatch(entries, -1) {
		short, long, value, text := entry[1], entry[2], entry[3], entry[4]
		listed[long] = true
		if !inherited[long] {
			f.addFlag(command+" "+long, short, value, text)
		}
	}
	if len(words) == 1 {
		for _, entry := range commandEntry.FindAllStringSubmatch(entries, -1) {
			f.addCommand(t, listed, words[0], entry[1])
		}
	}
}

// addUsage reads the rest of a line such as "Usage: cairn load --dim=N <name> [<file> ...] [flags]".
func (f *facts) addUsage(command, usage string) {
	place := 0
	for word := range strings.FieldsSeq(usage) {
		switch {
		case strings.HasPrefix(word, "--"):
			name, _, _ := strings.Cut(word, "=")
			f.add(command, "requires %s", name)
		case strings.HasPrefix(word, "..."):
			f.add(command, "repeats argument %d", place)
		case strings.Contains(word, "<"):
			place++
			f.add(command, "takes %s as argument %d", strings.Trim(word, "[]"), place)
			if !strings.HasPrefix(word, "[") {
				f.add(command, "requires argument %d", place)
			}
		}
	}
}

func (f *facts) addFlag(flag, short, value, text string) {
	if value == "" {
		f.add(flag, "is a switch")
	} else {
		f.add(flag, "takes a value")
	}
	if strings.HasSuffix(value, ",...") {
		f.add(flag, "takes a list")
	}
	if short != "" {
		f.add(flag, "is also %s", short)
	}
	if note := defaultNote.FindStringSubmatch(text); note != nil {
		f.add(flag, "defaults to %s", note[1])
	}
	if note := variableNote.FindStringSubmatch(text); note != nil {
		f.add(flag, "reads %s", note[1])
	}
}

// addVariablesWithoutFlags finds those such as CAIRN_KERNELS among the strings in a program's source.
func (f *facts) addVariablesWithoutFlags(t *testing.T, program string) {
	const ourFiles = `{{if and .Module .Module.Main}}{{range .GoFiles}}{{$.Dir}}/{{.}}{{"\n"}}{{end}}{{end}}`
	for _, path := range splitLines(output(t, nil, "go", "list", "-C", subject.root, "-deps", "-f", ourFiles, "./cmd/"+program)) {
		source := must.Get(os.ReadFile(path))
		var tokens scanner.Scanner
		tokens.Init(token.NewFileSet().AddFile(path, -1, len(source)), source, nil, 0)
		for _, kind, text := tokens.Scan(); kind != token.EOF; _, kind, text = tokens.Scan() {
			if variableName.MatchString(text) {
				f.add(program, "reads $%s", strings.Trim(text, `"`))
			}
		}
	}
}
