import gov.aps.jca.CAException;
import gov.aps.jca.CAStatus;
import gov.aps.jca.Channel;
import gov.aps.jca.Context;
import gov.aps.jca.JCALibrary;
import gov.aps.jca.Monitor;
import gov.aps.jca.dbr.DBRType;
import gov.aps.jca.event.ContextExceptionEvent;
import gov.aps.jca.event.ContextExceptionListener;
import gov.aps.jca.event.ContextVirtualCircuitExceptionEvent;
import gov.aps.jca.event.MonitorListener;
import java.nio.ByteBuffer;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.Locale;
import java.util.function.Consumer;
import java.util.logging.Level;
import java.util.logging.Logger;

/**
 * Does the jobs of load.py with the Java client, org.epics:jca, and prints the same tally.
 *
 * <p>Arguments: "scan", "feedback loop" or "camera", and the number of its record. The library's
 * threads and the main thread share the tally under this object's lock, which is never held during
 * a call into the library.
 */
public final class JavaLoad implements ContextExceptionListener {
    private static final int SCALARS = 10, FRAME_BYTES = 1_000_000, SHIFTS = 251;
    private static final int TICKS_PER_LINE = 10;
    private static final double TICK = 0.01, SOONEST_STEP = 0.4;

    private record Subscription(Channel channel, DBRType type, MonitorListener listener) {}

    private final Context context;
    // The library subscribes only on a channel that is connected.
    private final List<Subscription> wanted = new ArrayList<>();
    private final double[] seen = new double[SCALARS], values = new double[SCALARS];
    private final byte[] noise = new byte[FRAME_BYTES + SHIFTS];
    private double gap, imageGap, imageAt;
    private long disconnects, updates, backwards, images, corrupt, sent, completed, failed, early;
    private long imageNumber;
    // How many channels had been lost when the open step of the scan was sent, or -1.
    private long openSince = -1;

    private JavaLoad() throws CAException {
        for (int place = 0; place < noise.length; place++) {
            noise[place] = (byte) (place * place * (int) 2654435761L >>> 24);
        }
        context = JCALibrary.getInstance().createContext(JCALibrary.CHANNEL_ACCESS_JAVA);
        context.addContextExceptionListener(this);
        for (int number = 0; number < SCALARS; number++) {
            int index = number;
            monitor("load:" + number, DBRType.DOUBLE, value -> onScalar(index, (double[]) value));
        }
    }

    /** On Linux this is the monotonic clock that the lab uses. */
    private static double now() {
        return System.nanoTime() * 1e-9;
    }

    private static boolean isConnected(Channel channel) {
        return channel.getConnectionState() == Channel.ConnectionState.CONNECTED;
    }

    private Channel open(String name) throws CAException {
        return context.createChannel(name, event -> {
            if (!event.isConnected()) onDisconnect();
        });
    }

    private void monitor(String name, DBRType type, Consumer<Object> onValue) throws CAException {
        wanted.add(new Subscription(open(name), type, event -> {
            if (event.getStatus() == CAStatus.NORMAL) onValue.accept(event.getDBR().getValue());
        }));
    }

    private void subscribe() throws CAException {
        for (Subscription each : List.copyOf(wanted)) {
            if (isConnected(each.channel)) {
                int count = each.channel.getElementCount();
                each.channel.addMonitor(each.type, count, Monitor.VALUE, each.listener);
                wanted.remove(each);
            }
        }
    }

    private void putNext(Channel channel, boolean isScan) {
        synchronized (this) {
            if (isScan && openSince == disconnects) return;
            openSince = disconnects;
        }
        double soonest = now() + SOONEST_STEP, number = sent + 1;
        try {
            if (isScan) channel.put(number, event -> onStep(event.getStatus(), soonest));
            else channel.put(number);
            sent++;
        } catch (CAException | IllegalStateException disconnected) {
            synchronized (this) {
                openSince = -1;
            }
        }
    }

    private synchronized void onDisconnect() {
        disconnects++;
    }

    private synchronized void onScalar(int index, double[] value) {
        if (seen[index] > 0) gap = Math.max(gap, now() - seen[index]);
        updates++;
        if (value[0] < values[index]) backwards++;
        seen[index] = now();
        values[index] = value[0];
    }

    private synchronized void onImage(byte[] image) {
        long number = image.length == FRAME_BYTES ? ByteBuffer.wrap(image).getLong() : -1;
        // A waveform has only zeros until its first write.
        if (number == 0 && imageAt == 0) return;
        int shift = (int) Long.remainderUnsigned(number, SHIFTS), end = shift + FRAME_BYTES - 8;
        if (number < 0 || !Arrays.equals(image, 8, FRAME_BYTES, noise, shift, end)) corrupt++;
        if (number < imageNumber) backwards++;
        if (imageAt > 0) imageGap = Math.max(imageGap, now() - imageAt);
        images++;
        imageAt = now();
        imageNumber = number;
    }

    private synchronized void onStep(CAStatus status, double soonest) {
        if (status == CAStatus.NORMAL) completed++;
        else failed++;
        if (status == CAStatus.NORMAL && now() < soonest) early++;
        openSince = -1;
    }

    /** A put without a callback fails by way of this. */
    @Override
    public synchronized void contextException(ContextExceptionEvent event) {
        System.out.println("exception: " + event.getMessage());
        failed++;
    }

    @Override
    public void contextVirtualCircuitException(ContextVirtualCircuitExceptionEvent event) {
        System.out.println("the circuit is lost: " + event.getStatus());
    }

    private synchronized void report() {
        double oldest = Arrays.stream(seen).min().orElseThrow(), time = now();
        System.out.println(String.format(Locale.ROOT,
            "[[\"tally\", %f, {\"gap\": %f, \"image_gap\": %f, \"silence\": %s, "
                + "\"disconnects\": %d, \"broken\": %d, \"updates\": %d, \"backwards\": %d, "
                + "\"images\": %d, \"corrupt\": %d, \"sent\": %d, \"completed\": %d, "
                + "\"failed\": %d, \"early\": %d}]]",
            time, gap, imageGap, oldest > 0 ? time - oldest : null, disconnects,
            Math.min(disconnects, 1), updates, backwards, images, corrupt, sent, completed, failed,
            early));
        gap = imageGap = 0;
    }

    private void run(String job, String number) throws CAException, InterruptedException {
        boolean isScan = job.equals("scan");
        Channel own = null;
        if (job.equals("camera")) monitor("load:camera", DBRType.BYTE, it -> onImage((byte[]) it));
        else own = open((isScan ? "load:scan" : "load:puts") + number + ".A");
        double due = now();
        for (long tick = 1; ; tick++) {
            due = Math.max(due + TICK, now());
            Thread.sleep(Math.max(Math.round((due - now()) * 1000), 0));
            subscribe();
            if (own != null && isConnected(own)) putNext(own, isScan);
            context.flushIO();
            if (tick % TICKS_PER_LINE == 0) report();
        }
    }

    public static void main(String[] words) {
        // The library logs each change in the rhythm of the beacons.
        Logger.getLogger("").setLevel(Level.WARNING);
        try {
            new JavaLoad().run(words[0], words[1]);
        } catch (CAException | InterruptedException | RuntimeException error) {
            // The library's threads would keep the process alive.
            System.out.println(error);
            System.exit(1);
        }
    }
}
