from setvalued_torch.study.classifier_quality import classifier_quality
from tests.study.made_up import calibrated, data_of


def test_published_accuracy_stands_only_beside_a_full_resnet152_run():
    paper = {"model": "resnet152", "weights": "IMAGENET1K_V1", "dataset": "ImageNet"}
    full, partial = data_of(*calibrated(50_000, 3)), data_of(*calibrated(500, 3))

    def published(data, **changes):
        return classifier_quality(data, paper | changes)[2:4]

    assert published(full) == (0.78312, 0.94046)
    assert published(full, weights="IMAGENET1K_V2") == (0.82284, 0.96002)
    others = [published(full, **{key: "other"}) for key in paper]
    assert {published(partial), *others} == {(None, None)}
