package teststack

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Postgres is a PostgreSQL server with pgvector, set up for logical replication.
type Postgres struct {
	*Process
	bin, host, port string
}

// StartPostgres keeps its files in dir. Its user postgres has no password.
func StartPostgres(dir string) (*Postgres, error) {
	bin, err := Tool("postgres")
	if err := errors.Join(err, os.MkdirAll(dir, 0o700)); err != nil {
		return nil, err
	}
	p, data := &Postgres{bin: bin}, filepath.Join(dir, "data")
	p.host, p.port, _ = net.SplitHostPort(FreeAddr())
	if _, err := output(dir, p.unprivileged("initdb", "-D", data, "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")...); err != nil {
		return nil, err
	}
	ready := func() error {
		_, err := p.SQL("CREATE EXTENSION IF NOT EXISTS vector")
		return err
	}
	p.Process, err = spawn(filepath.Join(dir, "log"), nil, ready, p.unprivileged("postgres", "-D", data, "-h", p.host, "-p", p.port, "-k", "",
		"-c", "wal_level=logical", "-c", "fsync=off", "-c", "timezone=UTC")...)
	return p, err
}

// unprivileged returns a command line. PostgreSQL refuses to run as root, so root gets another name in a user namespace.
func (p *Postgres) unprivileged(program string, args ...string) []string {
	argv := append([]string{filepath.Join(p.bin, program)}, args...)
	if os.Geteuid() == 0 {
		return append([]string{"unshare", "--map-user=nobody"}, argv...)
	}
	return argv
}

// SQL runs a script, and returns the rows that it selects, a line each.
func (p *Postgres) SQL(script string) (string, error) {
	cmd := Command(context.Background(), nil, filepath.Join(p.bin, "psql"), "-XqAtw", "-v", "ON_ERROR_STOP=1", "-h", p.host, "-p", p.port, "postgres", "postgres")
	var stderr strings.Builder
	cmd.Stdin, cmd.Stderr = strings.NewReader(script), &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("psql: %w: %s", err, &stderr)
	}
	return strings.TrimSpace(string(out)), nil
}

// DebeziumProperties returns the settings by which a connector reaches the server.
func (p *Postgres) DebeziumProperties() string {
	return fmt.Sprintf("database.hostname=%s\ndatabase.port=%s\ndatabase.user=postgres\ndatabase.dbname=postgres\n", p.host, p.port)
}

const connectProperties = `bootstrap.servers=%s
listeners=http://%s
offset.storage.file.filename=%s
plugin.discovery=service_load
key.converter=org.apache.kafka.connect.json.JsonConverter
value.converter=org.apache.kafka.connect.json.JsonConverter
`

// StartConnect runs Kafka Connect with some of Debezium's connectors, each given as the text of its properties file.
// It does not wait for them.
func StartConnect(dir, kafkaAddr string, connectors ...string) (*Process, error) {
	jars, err := Tool("connect")
	argv := slices.Concat([]string{"java", "-cp", filepath.Join(jars, "*"), "-XX:-UsePerfData", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"},
		lightJVM, []string{"org.apache.kafka.connect.cli.ConnectStandalone"})
	worker := fmt.Sprintf(connectProperties, kafkaAddr, FreeAddr(), filepath.Join(dir, "offsets"))
	for i, properties := range append([]string{worker}, connectors...) {
		path := filepath.Join(dir, fmt.Sprint(i, ".properties"))
		argv, err = append(argv, path), errors.Join(err, writeFile(path, []byte(properties)))
	}
	if err != nil {
		return nil, err
	}
	return Spawn(filepath.Join(dir, "log"), nil, argv...)
}
