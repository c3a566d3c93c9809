// OpenCV's BTV-L1 at x2, with its defaults, each image made from all the frames.
//
//   btv_l1 COUNT SIDE < frames > image
//
// Frames are square and 8-bit. The image is that of frame COUNT / 2, and lacks OpenCV's border.
// Standard error ends with the seconds that one image took, and the number of iterations.
#include <cstdio>
#include <cstdlib>
#include <opencv2/core.hpp>
#include <opencv2/core/ocl.hpp>
#include <opencv2/superres.hpp>
#include <vector>

struct Frames : cv::superres::FrameSource {
    std::vector<cv::Mat> all;
    size_t next = 0;

    void nextFrame(cv::OutputArray frame) override {
        if (next < all.size()) all[next++].copyTo(frame);
        else frame.release();
    }
    void reset() override { next = 0; }
};

int main(int argc, char** argv) {
    if (argc != 3) return 2;
    const int count = std::atoi(argv[1]), side = std::atoi(argv[2]), middle = count / 2;
    auto frames = cv::makePtr<Frames>();
    for (int k = 0; k < count; ++k) {
        cv::Mat frame(side, side, CV_8U);
        if (std::fread(frame.data, 1, frame.total(), stdin) != frame.total()) return 2;
        frames->all.push_back(frame);
    }
    cv::setNumThreads(1);
    cv::ocl::setUseOpenCL(false);
    auto solver = cv::superres::createSuperResolution_BTVL1();
    solver->setScale(2);
    solver->setTemporalAreaRadius(middle);
    solver->setInput(frames);

    // It is a video filter: the first call solves frames 0 to middle + 1, and shares the optical
    // flow among them. Each later call solves one more, and hands over the next in line.
    cv::Mat image;
    cv::TickMeter clock;
    clock.start();
    solver->nextFrame(image);
    clock.stop();
    const int iterations = solver->getIterations();
    solver->setIterations(1);  // the wanted image is made, and the rest are thrown away
    for (int k = 0; k < middle; ++k) solver->nextFrame(image);

    std::fwrite(image.data, 1, image.total(), stdout);
    std::fprintf(stderr, "%f %d\n", clock.getTimeSec() / (middle + 2), iterations);
}
