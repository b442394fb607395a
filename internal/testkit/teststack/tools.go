package teststack

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
)

// Root returns the top of the checkout that holds the working directory.
var Root = sync.OnceValues(func() (string, error) {
	gomod, err := output("", "go", "env", "GOMOD")
	if err == nil && filepath.Base(gomod) != "go.mod" {
		err = fmt.Errorf("run this inside the Cairn checkout: %w", os.ErrNotExist)
	}
	return filepath.Dir(gomod), err
})

// Tool returns the path of a tool that scripts/tool knows, installing it if needed.
func Tool(name string) (string, error) {
	root, err := Root()
	if err != nil {
		return "", err
	}
	return output(root, filepath.Join(root, "scripts", "tool"), name)
}

// Binaries builds the four Cairn programs, once, and returns their directory.
var Binaries = sync.OnceValues(func() (string, error) {
	root, err := Root()
	if err == nil {
		_, err = output(root, "go", "build", "-o", "bin/", "./cmd/...")
	}
	return filepath.Join(root, "bin"), err
})

func output(dir string, argv ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := Command(context.Background(), nil, argv[0], argv[1:]...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s%s", cmd, err, out, &stderr)
	}
	return strings.TrimSpace(string(out)), nil
}

// writeFile writes a private file, and makes its folder.
func writeFile(path string, data []byte) error {
	return errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, data, 0o600))
}

var usedAddrs sync.Map

// FreeAddr returns an unused loopback address. Its port lies below the
// ephemeral range, so no outgoing connection takes it while its server restarts.
func FreeAddr() string {
	for range 1000 {
		addr := fmt.Sprintf("127.0.0.1:%d", 12000+rand.IntN(20000))
		if _, used := usedAddrs.LoadOrStore(addr, true); used {
			continue
		}
		if l, err := net.Listen("tcp", addr); err == nil {
			l.Close()
			return addr
		}
	}
	panic("teststack: cannot listen on loopback")
}
