import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.util.Base64;
import java.util.HashMap;
import java.util.Map;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.ByteArraySerializer;

/**
 * Drives Apache Kafka's own producer from standard input. Each line is a producer's name and a
 * command, and is answered with a number: the next offset after "send", and otherwise 0.
 */
public class Relay {
  public static void main(String[] args) throws Exception {
    var producers = new HashMap<String, KafkaProducer<byte[], byte[]>>();
    var in = new BufferedReader(new InputStreamReader(System.in));
    for (String line; (line = in.readLine()) != null; ) {
      String[] words = line.split(" ");
      var producer = producers.get(words[0]);
      long answer = 0;
      switch (words[1]) {
        case "open" -> { // then settings, as name=value
          Map<String, Object> settings = new HashMap<>(Map.of("bootstrap.servers", args[0], "linger.ms", "0"));
          for (int i = 2; i < words.length; i++) {
            String[] setting = words[i].split("=");
            settings.put(setting[0], setting[1]);
          }
          producer = new KafkaProducer<>(settings, new ByteArraySerializer(), new ByteArraySerializer());
          if (settings.containsKey("transactional.id")) {
            producer.initTransactions();
          }
          producers.put(words[0], producer);
        }
        case "send" -> { // then a topic, and a value in base64
          var record = new ProducerRecord<byte[], byte[]>(words[2], 0, null, Base64.getDecoder().decode(words[3]));
          answer = producer.send(record).get().offset() + 1;
        }
        case "begin" -> producer.beginTransaction();
        case "commit" -> producer.commitTransaction();
        case "abort" -> producer.abortTransaction();
        default -> throw new IllegalArgumentException(line);
      }
      System.out.println(answer);
    }
  }
}
