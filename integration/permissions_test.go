//go:build integration

package integration

import (
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha512"
	"regexp"
	"strings"
	"testing"

	"github.com/nats-io/jwt/v2"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/cairn-search/cairn/internal/testkit/must"
	"github.com/cairn-search/cairn/internal/testkit/teststack"
	"github.com/cairn-search/cairn/stream"
)

// documentedRow returns the other cells of the row whose first cell names who, in the first table under a heading.
func documentedRow(t *testing.T, page, heading, who string) []string {
	t.Helper()
	_, section, _ := strings.Cut(readDoc(t, page), "# "+heading+"\n")
	for line := range strings.Lines(regexp.MustCompile(`(?m)(^\|.*\n)+`).FindString(section)) {
		if cells := strings.Split(line, "|"); strings.Contains(cells[1], who) {
			return cells[2 : len(cells)-1]
		}
	}
	t.Fatalf("%s has no permissions for %s under %q", page, who, heading)
	return nil
}

// natsPermissions returns what docs/security.md gives a role.
func natsPermissions(t *testing.T, role, collection string) (permissions jwt.Permissions) {
	t.Helper()
	row := documentedRow(t, "docs/security.md", "NATS", role)
	for i, p := range []*jwt.Permission{&permissions.Pub, &permissions.Sub} {
		for _, subject := range captures("`([^`]+)`", row[i]) {
			p.Allow.Add(strings.ReplaceAll(subject, "NAME", collection))
		}
	}
	return permissions
}

// kafkaUser makes a user with just the ACLs that docs/kafka.md gives to a program, and returns the setting that names
// it. What a cell has after a semicolon is for a missing topic, and is granted only to `cairn create`.
func (b broker) kafkaUser(program, collection string) string {
	b.Helper()
	user, topic := collection+"-"+strings.ReplaceAll(program, " ", "-"), "cairn."+collection
	resources := []kmsg.CreateACLsRequestCreation{
		{ResourceType: kmsg.ACLResourceTypeTopic, ResourceName: topic, ResourcePatternType: kmsg.ACLResourcePatternTypeLiteral},
		{ResourceType: kmsg.ACLResourceTypeTopic, ResourceName: topic + ".rejected", ResourcePatternType: kmsg.ACLResourcePatternTypeLiteral},
		{ResourceType: kmsg.ACLResourceTypeGroup, ResourceName: topic + ".", ResourcePatternType: kmsg.ACLResourcePatternTypePrefixed},
	}
	req := kmsg.NewPtrCreateACLsRequest()
	for i, cell := range documentedRow(b.T, "docs/kafka.md", "Permissions", "`"+program+"`") {
		if program != "cairn create" {
			cell, _, _ = strings.Cut(cell, ";")
		}
		for _, operation := range captures(`\b([A-Z]\w+)`, cell) {
			acl := resources[i]
			acl.Principal, acl.Host, acl.PermissionType = "User:"+user, "*", kmsg.ACLPermissionTypeAllow
			acl.Operation = must.Get(kmsg.ParseACLOperation(operation))
			req.Creations = append(req.Creations, acl)
		}
	}
	for _, result := range must.Get(req.RequestWith(b.Context(), b.admin)).Results {
		must.OK(b, kerr.ErrorForCode(result.ErrorCode))
	}
	b.addUser(user) // the broker applies changes in order, so the ACLs hold once the user can sign in
	return "CAIRN_KAFKA_USER=" + user
}

// addUser makes a login with the stack's password.
func (b broker) addUser(user string) {
	b.Helper()
	const scramSHA512, iterations = 2, 4096
	salt := []byte(rand.Text())
	req := kmsg.NewPtrAlterUserSCRAMCredentialsRequest()
	req.Upsertions = []kmsg.AlterUserSCRAMCredentialsRequestUpsertion{{
		Name: user, Mechanism: scramSHA512, Iterations: iterations, Salt: salt,
		SaltedPassword: must.Get(pbkdf2.Key(sha512.New, stack.Kafka.Password, salt, iterations, sha512.Size)),
	}}
	must.OK(b, kerr.ErrorForCode(must.Get(req.RequestWith(b.Context(), b.admin)).Results[0].ErrorCode))
	login := b.connect(stream.Config{
		Brokers: []string{stack.Kafka.SASLAddr}, TLS: stack.Certs.Client, Mechanism: "scram-sha-512", User: user, Password: stack.Kafka.Password,
	})
	must.OK(b, teststack.Eventually(func() error { return login.Ping(b.Context()) }))
}

// checkNoDenial fails if a program's output shows that NATS or Kafka refused it something.
func checkNoDenial(t *testing.T, output string) {
	t.Helper()
	if regexp.MustCompile(`(?i)violation|authorization`).MatchString(output) {
		t.Errorf("a permission is missing:\n%s", output)
	}
}
