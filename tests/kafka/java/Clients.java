import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.List;
import java.util.Map;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.StringDeserializer;
import org.apache.kafka.common.serialization.StringSerializer;

/** Kafka's own Java clients, as the services around the daemon would use them. */
public class Clients {
    public static void main(String[] args) throws Exception {
        if (args[0].equals("produce")) {
            produce(args[1], args[2], Files.readAllLines(Path.of(args[3])));
        } else {
            printLast(args[1], args[2]);
        }
    }

    /** Each line is "codec NAME", "begin", "commit", "abort", or a partition and a value. */
    static void produce(String broker, String topic, List<String> script) {
        KafkaProducer<String, String> producer = null;
        for (String line : script) {
            String[] words = line.split(" ", 2);
            switch (words[0]) {
                case "codec" -> {
                    if (producer != null) producer.close();
                    Map<String, Object> settings = Map.of(
                        "bootstrap.servers", broker, "compression.type", words[1], "transactional.id", topic);
                    producer = new KafkaProducer<>(settings, new StringSerializer(), new StringSerializer());
                    producer.initTransactions();
                }
                case "begin" -> producer.beginTransaction();
                case "commit" -> producer.commitTransaction();
                case "abort" -> {
                    producer.flush();
                    producer.abortTransaction();
                }
                default -> producer.send(new ProducerRecord<>(topic, Integer.valueOf(words[0]), null, words[1]));
            }
        }
        producer.close();
    }

    static void printLast(String broker, String topic) {
        Map<String, Object> settings = Map.of(
            "bootstrap.servers", broker, "isolation.level", "read_committed", "auto.offset.reset", "earliest");
        try (var consumer = new KafkaConsumer<>(settings, new StringDeserializer(), new StringDeserializer())) {
            var partition = new TopicPartition(topic, 0);
            consumer.assign(List.of(partition));
            long end = consumer.endOffsets(List.of(partition)).get(partition);
            String last = null;
            while (consumer.position(partition) < end) {
                for (var record : consumer.poll(Duration.ofMillis(100))) last = record.value();
            }
            System.out.println(last);
        }
    }
}
