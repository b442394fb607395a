package dev

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"strings"
)

// EnvFile returns the path of the shell script that points programs at the stack.
func (s *Stack) EnvFile() string { return s.path("env") }

// writeEnv makes the file appear whole, since scripts take it as the sign that all is ready.
func (s *Stack) writeEnv() error {
	script := fmt.Sprintf("export CAIRN_KAFKA=%s\nexport CAIRN_NATS=%s\nexport CAIRN_STORE=%s\n",
		s.Kafka.Brokers, s.NATS.URL, ShellWord(s.Store.Location))
	partial := s.EnvFile() + ".partial"
	if err := os.WriteFile(partial, []byte(script), 0o644); err != nil { //nolint:gosec // it holds no secret
		return err
	}
	return os.Rename(partial, s.EnvFile())
}

func (s *Stack) removeEnv() error {
	if err := os.Remove(s.EnvFile()); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

var plainWord = regexp.MustCompile(`^[\w@%+=:,./-]+$`)

// ShellWord quotes text, if a shell would otherwise not read it as it is.
func ShellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
